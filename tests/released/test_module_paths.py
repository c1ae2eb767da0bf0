"""Each line of a modules-*.txt file is a released module and the public names that it held."""

import importlib
from pathlib import Path

import pytest

from softsensor._compat import MOVED

LINES = [
    line for path in Path(__file__).parent.glob("modules-*.txt") for line in path.read_text().splitlines()
]


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.split()[0])
def test_a_released_module_still_gives_its_names(line):
    path, *names = line.split()
    module = importlib.import_module(path)
    assert [name for name in names if not hasattr(module, name)] == []


def test_every_row_of_the_table_leads_to_a_file():
    for home in " ".join(MOVED.values()).split():
        path, _, name = home.partition(":")
        module = importlib.import_module(f"softsensor.{path}")
        assert module.__file__, home
        assert not name or name in vars(module), home


def test_a_former_module_is_an_attribute_of_its_package_and_holds_the_same_objects():
    import softsensor.robust

    assert softsensor.robust.pid.PID is softsensor.robust.PID
    assert not hasattr(softsensor.robust.pid, "no_such_name")
