"""A MkDocs hook that turns the pages' LaTeX into MathML, so that a browser needs no script to show it."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# As the Markdown extension arithmatex leaves them.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _as_mathml(found: re.Match[str]) -> str:
    tag, latex = found.groups()
    formula = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    if unknown := re.search(r"\\[a-zA-Z]+", formula):
        raise ValueError(f"{unknown[0]} cannot be rendered, in the formula {latex}")
    return f'<{tag} class="formula">{formula}</{tag}>'


def on_page_content(content: str, **_: Any) -> str:
    return _FORMULA.sub(_as_mathml, content)
