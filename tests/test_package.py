"""Rules that hold for the whole tree."""

import ast
import importlib
import inspect
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCE = sorted((ROOT / "softsensor").rglob("*.py"))
ORDER = "core plants historian checks preparation datasets robust soc estimators,preprocessing"
ORDER += " online scheduled cases comparison papers report job project live cli"
ROWS = {name: row for row, names in enumerate(ORDER.split()) for name in names.split(",")}
PUBLIC = [
    "",
    ".plants",
    ".historian",
    ".datasets",
    ".robust",
    ".soc",
    ".estimators",
    ".preprocessing",
    ".online",
    ".cases",
    ".report",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("folder", ROWS)
def test_a_folder_imports_only_from_earlier_rows_and_never_a_peer(folder):
    paths = [*(ROOT / "softsensor" / folder).rglob("*.py"), *(ROOT / "softsensor").glob(f"{folder}.py")]
    assert paths
    # These two offer users the steps after reading, which they import when they are first used.
    for path in set(paths) - {ROOT / "softsensor/historian" / name for name in ("__init__.py", "reading.py")}:
        for package, *rest in imports(path):
            assert package not in ("slycot", "ikpls", "filterpy", "pysoc"), path
            if package == "softsensor" and rest[0] not in ("__version__", "_unpickle"):
                assert ROWS[rest[0]] <= ROWS[folder], f"{path} imports {rest[0]}"


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        path.relative_to(ROOT).with_suffix("").parts: path for path in SOURCE if path.stem != "__init__"
    }
    graph = {
        name: {tuple(parts[:end]) for parts in imports(path) for end in (-1, None)} & modules.keys()
        for name, path in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)


def test_no_folder_holds_more_than_about_a_dozen_modules():
    sizes = Counter(path.parent for path in SOURCE if not path.name.startswith("_"))
    assert {folder: size for folder, size in sizes.items() if size > 14} == {}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_a_docstring_and_a_place_in_the_manual(name):
    module, manual = (
        importlib.import_module(f"softsensor{name}"),
        "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/api").glob("*.md")),
    )
    for public in module.__all__:
        text = inspect.getdoc(getattr(module, public))
        assert text and not text.startswith(f"{public}("), public
    assert f"::: softsensor{name}\n" in manual
