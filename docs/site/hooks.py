"""MkDocs hooks. Equations become MathML as the site is built, so that it needs no script and no network."""

import html
import logging
import re

from latex2mathml.converter import convert

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)


def on_page_content(content, page, **_):
    def mathml(match):
        display = "block" if match[1] == "div" else "inline"
        markup = convert(html.unescape(match[2]), display=display)
        for command in re.findall(r"\\[a-zA-Z]+", markup):
            logging.getLogger("mkdocs.hooks").warning("%s: cannot render %s", page.file.src_uri, command)
        return markup

    return _EQUATION.sub(mathml, content)
