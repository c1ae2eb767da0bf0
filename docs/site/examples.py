"""Run a page of the manual as its reader would, in a scratch folder that holds the sample data.

    python docs/site/examples.py PAGE [--pictures]

Python blocks and ``softsensor`` commands run in order. A ``text`` block straight after one is what it must
print, with ``...`` for any text. With ``--pictures``, an image straight after a Python block, or after its
output, is written from the figure that the block drew.
"""

import contextlib
import doctest
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_STEP = re.compile(
    r"^```(?P<language>\w+)(?: title=\"(?P<file>[^\"]+)\")?\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.M | re.S,
)


def commands(block):
    return re.findall(r"^softsensor (.*)", block.replace("\\\n", " "), re.M)


def steps(page):
    """Return the blocks that can be run, and those that a title names as a file to write."""
    found = _STEP.finditer(page.read_text(encoding="utf-8"))
    return [
        step
        for step in found
        if step["file"]
        or step["language"] == "python"
        or (step["language"] == "sh" and commands(step["code"]))
    ]


def run(step, names):
    from softsensor.cli.app import app

    if step["file"]:
        Path(step["file"]).write_text(step["code"], encoding="utf-8")
    elif step["language"] == "python":
        exec(step["code"], names)
    else:
        for command in commands(step["code"]):
            assert not app(shlex.split(command, comments=True), standalone_mode=False), command


def main(page, pictures):
    from matplotlib import pyplot

    names, wrong = {"__name__": "__main__"}, []
    for step in steps(page):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            run(step, names)
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        if step["printed"] and not doctest.OutputChecker().check_output(
            step["printed"], printed.getvalue(), flags
        ):
            wrong.append(
                f"{step['code']}\nshould print\n\n{step['printed']}\nbut prints\n\n{printed.getvalue()}"
            )
        if pictures and step["picture"] and pyplot.get_fignums():
            pyplot.savefig(page.parent / step["picture"], dpi=100)
        pyplot.close("all")
    return "\n".join(wrong) or None


if __name__ == "__main__":
    os.environ.update(MPLBACKEND="agg", COLUMNS="100")
    page = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(ROOT / "datasets", "datasets")
        sys.exit(main(page, "--pictures" in sys.argv))
