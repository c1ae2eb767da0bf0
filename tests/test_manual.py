"""Every example, and every code block in the manual, runs as printed."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def program(page):
    """Return a page's Python blocks and softsensor commands as one script, in their order."""
    lines = ["import shlex as _shlex", "from softsensor.cli.app import app as _app"]
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S):
        if language == "python":
            lines += block.splitlines()
        elif language == "sh":
            for command in re.findall(r"^softsensor (.*)", block.replace("\\\n", " "), re.M):
                lines.append(
                    f"assert not _app(_shlex.split({command!r}, comments=True), standalone_mode=False)"
                )
    return "\n".join(lines) if len(lines) > 2 else ""


def run(folder, *arguments):
    shutil.copytree(ROOT / "datasets", folder / "datasets")
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(program, PAGES)), ids=lambda page: page.name)
def test_code_blocks(page, tmp_path):
    if "distributed" in program(page):
        pytest.importorskip("distributed", reason="needs dask[distributed]")
    run(tmp_path, "-c", program(page))


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_examples(script, tmp_path):
    assert run(tmp_path, script).strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
