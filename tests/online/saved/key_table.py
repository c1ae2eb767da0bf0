"""Write the part of the manual that lists the saved keys: ``python tests/online/saved/key_table.py``."""

import re
import textwrap
from pathlib import Path

from softsensor.online.persistence.catalogue import OURS
from softsensor.online.persistence.keys import foreign

PAGE = Path(__file__).parents[3] / "docs/reference/saved-sensors.md"


def quoted(names):
    return ", ".join(f"`{name}`" for name in names)


def current_page():
    """Return the page as it should be."""
    rows = [f"| `{each.name}` | {each.about} | {quoted(each.attributes)} |" for each in OURS]
    classes = quoted(each.name.removeprefix("sklearn.") for each in foreign.SAVED)
    others = (
        f"scikit-learn's classes have the prefix `sklearn.`, and its own attributes as keys: {classes}. "
        f"The functions are {quoted(foreign.FUNCTIONS)}."
    )
    part = "\n".join(
        ["", "| Type | What it is | Keys |", "|---|---|---|", *rows, "", textwrap.fill(others, 120), ""]
    )
    written = re.compile(r"(?<=key_table\.py\. -->\n).*(?=<!-- End)", re.S)
    return written.sub(lambda _: part + "\n", PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
