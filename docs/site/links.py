"""A Griffe extension that turns the docstrings' cross-references and "See Also" entries into links."""

import importlib
import inspect
import re
from pathlib import Path

import griffe

_ROLE = re.compile(r"(?::(?:class|func|meth|attr|mod|data):|(?<![`\w]))`~?([A-Za-z_][\w.]*)`(?!`)")
_SEE_ALSO = re.compile(r"(?<=See Also\n--------\n)(.+\n?)+")
_ENTRY = re.compile(r"^([\w.]+(?:, [\w.]+)*)(?: : |$)", re.M)


def _public_paths():
    """Return the path under which each public name is documented."""
    pages = "".join(
        page.read_text(encoding="utf-8") for page in (Path(__file__).parents[1] / "api").glob("*.md")
    )
    modules = sorted(re.findall(r"^::: (\S+)", pages, re.M), key=len)
    return {
        name: f"{module.__name__}.{name}"
        for module in map(importlib.import_module, modules)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }


class Links(griffe.Extension):
    def __init__(self):
        self.paths = _public_paths()

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = _ROLE.sub(lambda role: self.link(role[1]), obj.docstring.value)
            obj.docstring.value = _SEE_ALSO.sub(lambda section: _ENTRY.sub(self.entry, section[0]), text)

    def entry(self, match):
        return f"- {', '.join(map(self.link, match[1].split(', ')))}{': ' if match[0] != match[1] else ''}"

    def link(self, name):
        parts = [part for part in name.split(".") if part in self.paths]
        if not parts or name.startswith(("sklearn.", "control.", "pandas.", "numpy.")):
            return f"`{name}`"
        return f"[`{name}`][{self.paths[parts[0]]}]"
