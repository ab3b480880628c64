"""An MkDocs hook that typesets GitHub's notation for mathematics as MathML, so the site needs no scripts."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_NOTATIONS = {
    "block": re.compile(r'<pre><code class="language-math">(.*?)</code></pre>', re.DOTALL),
    "inline": re.compile(r"\$<code>(.*?)</code>\$"),
}
# The converter sets these as letters, with no space about them.
_OPERATORS = {
    "<mi>&#x0007E;</mi>": "<mo>&#x223C;</mo>",
    "<mi>log</mi>": '<mo lspace="0.15em" rspace="0.15em">log</mo>',
}


def _typeset(escaped: str, display: str) -> str:
    mathml = convert(html.unescape(escaped).strip(), display=display)
    if "\\" in mathml:  # The converter passes a command that it does not know through as text.
        raise ValueError(f"Cannot typeset {escaped!r}")
    for letters, operator in _OPERATORS.items():
        mathml = mathml.replace(letters, operator)
    return mathml


def on_page_content(content: str, **_: Any) -> str:
    for display, notation in _NOTATIONS.items():
        for found in notation.finditer(content):
            content = content.replace(found[0], _typeset(found[1], display))
    return content
