"""Formulas become MathML when the site is built, so that it needs no script from elsewhere."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
TILDE = re.compile(r"<m[io]>(~|&#x0*7E;)</m[io]>")


def on_page_content(content, **_):
    def render(match):
        display = "block" if match[1] == "div" else "inline"
        # The converter sets no space after log, and takes \sim for a tilde in a name.
        source = re.sub(r"\\log (?=[\w\\])", r"\\log\\, ", html.unescape(match[2]))
        return re.sub(TILDE, "<mo>&#x223C;</mo>", convert(source, display=display))

    return FORMULA.sub(render, content)
