"""A MkDocs hook: it typesets formulas, makes figures open, orders the search, and finds types without a page."""

import html
import logging
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
IMAGE = re.compile(r'<img [^>]*src="([^"]+)"[^>]*>')
UNLINKED_TYPE = re.compile(r'<span title="(?:<code>)?(torchconformal\.[\w.]+)')
# A search should lead to a guide before it leads to the internals.
SEARCH_BOOSTS = {
    "algorithms.md": 0.1,
    "contributing.md": 0.1,
    "upgrading.md": 0.1,
    "results.md": 0.3,
    "comparison.md": 0.1,
    "reference/": 0.3,
}


def on_page_content(content, page, **_):
    for start, boost in SEARCH_BOOSTS.items():
        if page.file.src_uri.startswith(start):
            page.meta["search"] = {"boost": boost}
    return IMAGE.sub(r'<a href="\1">\g<0></a>', FORMULA.sub(_as_mathml, content))


def on_post_page(output, page, **_):
    for name in sorted(set(UNLINKED_TYPE.findall(output))):
        logging.getLogger("mkdocs.hooks").warning(
            f"{page.file.src_uri} names {name}, which the manual does not define."
        )


def _as_mathml(formula: re.Match) -> str:
    """Browsers draw MathML themselves, so the page needs no script and no font from elsewhere."""
    tag, latex = formula[1], html.unescape(formula[2])
    return f'<{tag} class="formula">{convert(latex, display="block" if tag == "div" else "inline")}</{tag}>'
