"""Install from a wheel and from a git URL, and run the README's example and the quick start from elsewhere.

The dependencies come from the current environment, so that torch is not installed twice more.
"""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check_contents(wheel):
    expected = {path.relative_to(ROOT).as_posix() for path in (ROOT / "torchconformal").rglob("*.py")}
    expected |= {f"torchconformal/recipes/{path.name}" for path in (ROOT / "recipes").glob("*.py")}
    expected.add("torchconformal/py.typed")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    if shipped != expected:
        sys.exit(f"The wheel lacks {sorted(expected - shipped)} and should not hold {sorted(shipped - expected)}.")


def check_install(source, folder):
    site = folder / "site"
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source], check=True)
    # -S skips the .pth files, through which the editable install would cover for anything missing.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(site), sysconfig.get_path("purelib")])}
    example = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL))
    example += f"\nassert tc.__file__.startswith({str(site)!r}), tc.__file__"
    for arguments in (["-c", example], ["-m", "torchconformal.recipes.quickstart"]):
        command = [sys.executable, "-S", *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
    print(f"The README's example and the quick start run from {source}")


with tempfile.TemporaryDirectory() as scratch:
    dist = Path(scratch, "dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", dist, ROOT], check=True, stdout=subprocess.DEVNULL)
    (wheel,) = dist.glob("*.whl")
    check_contents(wheel)
    check_install(wheel, Path(scratch, "from-wheel"))
    check_install(f"git+{ROOT.as_uri()}", Path(scratch, "from-git"))
