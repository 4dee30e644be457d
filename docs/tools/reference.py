"""A Griffe extension for the reference: it spells out type aliases, links options, and makes doctests copyable."""

import ast
import dataclasses
import doctest
import re

import griffe

DOCTEST = re.compile(r"(?:^    >>> .*\n?(?:^    \S.*\n?)*)+", re.MULTILINE)
# Users get these private classes only as public ones.
PUBLIC_SUBCLASSES = {"Measurements": "CoverageReport", "Reliability": "ReliabilityReport"}
# Where the values of these arguments are explained.
GUIDES = {
    "task": "../index.md#which-line-do-i-need",
    "score": "scores.md",
    "features": "features.md",
    "correction": "../guarantees.md#what-is-proved",
    "floor": "../options.md#smaller-sets-with-a-floor",
    "unpack": "reading.md",
}
GUIDED_ARGUMENT = re.compile(rf"^    ({'|'.join(GUIDES)}): .*(?:\n        .*)*", re.MULTILINE)


class Readable(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for item in _objects_in(pkg):
            if item.is_function:
                item.returns = _spelled_out(item.returns, pkg)
                for parameter in item.parameters:
                    parameter.annotation = _spelled_out(parameter.annotation, pkg)
                    parameter.default = _spelled_out(parameter.default, pkg)
            elif item.is_attribute:
                item.annotation = _spelled_out(item.annotation, pkg)
            if item.docstring:
                item.docstring.value = DOCTEST.sub(_as_block, item.docstring.value)
            if item.docstring and item.is_class and item.name.startswith("Conformal"):
                item.docstring.value = GUIDED_ARGUMENT.sub(_with_link, item.docstring.value)


def as_script(example: str) -> str:
    """Without the prompts. An expression is printed, with the result that the doctest expects in a comment."""
    lines = []
    for step in doctest.DocTestParser().get_examples(example):
        code, result = step.source.rstrip(), [f"# {line}" for line in step.want.splitlines()]
        if code.startswith("import "):
            lines += [*(f"import {name}" for name in code.removeprefix("import ").split(", ")), ""]
        else:
            is_tuple = result and isinstance(ast.parse(code).body[0].value, ast.Tuple)
            code = f"({code})" if is_tuple else code
            lines += [f"print({code})" if result and not code.startswith("print(") else code, *result]
    return "\n".join(lines)


def _as_block(example: re.Match) -> str:
    return "".join(f"    {line}\n" for line in ["```python", *as_script(example[0]).splitlines(), "```"])


def _with_link(argument: re.Match) -> str:
    return f"{argument[0]} [More]({GUIDES[argument[1]]})"


def _objects_in(parent):
    yield parent
    for member in parent.members.values():
        if not member.is_alias:
            yield from _objects_in(member)


def _spelled_out(annotation, package):
    """With each of our aliases and constants replaced by what it stands for, such as the values of a Literal."""
    if isinstance(annotation, griffe.ExprName) and annotation.name in PUBLIC_SUBCLASSES:
        return griffe.ExprName(PUBLIC_SUBCLASSES[annotation.name], package)
    if isinstance(annotation, griffe.ExprName) and annotation.canonical_path.startswith(f"{package.name}."):
        named = package.modules_collection[annotation.canonical_path]
        is_alias = named.is_attribute and not isinstance(named.value, griffe.ExprCall)  # which is a TypeVar
        return _spelled_out(named.value, package) if is_alias else annotation
    if isinstance(annotation, griffe.ExprBinOp):
        return griffe.ExprBinOp(_spelled_out(annotation.left, package), "|", _spelled_out(annotation.right, package))
    if isinstance(annotation, griffe.ExprSubscript):
        return griffe.ExprSubscript(annotation.left, _spelled_out(annotation.slice, package))
    if isinstance(annotation, griffe.ExprTuple | griffe.ExprList):
        elements = [_spelled_out(each, package) for each in annotation.elements]
        return dataclasses.replace(annotation, elements=elements)
    return annotation
