import subprocess
import sys
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from softsensor.cli.app import app
from softsensor.historian.options import ReadOptions

DATASETS = Path(__file__).resolve().parents[2] / "datasets"


def inspect(*arguments):
    return CliRunner().invoke(app, ["inspect", *map(str, arguments)], catch_exceptions=False).output


def test_the_sample_files():
    output = inspect(DATASETS / "historian.csv", "--lab", DATASETS / "lab.csv", "--target", "xB")
    for text in (
        "units in row 2",
        "Comm Fail (72)",
        "PENDING (2)",
        "5 min apart",
        "frozen for",
        "dead time to xB",
    ):
        assert text in output


def test_options_reach_their_own_file(tmp_path):
    (tmp_path / "a1.csv").write_text("Time,A\n01/02/2024 00:00,1\n01/02/2024 01:00,900\n")
    (tmp_path / "a2.csv").write_text("Time,A\n01/02/2024 02:00,3\n01/02/2024 03:00,4\n")
    (tmp_path / "lab.csv").write_text("Time,S\n02/01/2024 02:10,<4\n")
    files = tmp_path / "a*.csv", "--lab", tmp_path / "lab.csv", "--day-first"
    with pytest.raises(ValueError, match="--lab-month-first"):
        inspect(*files)
    output = inspect(
        *files, "--lab-month-first", "--lab-censored", "half", "--limit", "A=..10", "--where", "A>1"
    )
    assert "from 2024-02-01 00:00:00 to 2024-02-01 03:00:00" in output
    assert "left out 2 rows and 0 samples" in output
    assert ["S", "1", "–", "0", "2.00", "2.00", "2.00"] in [line.split() for line in output.splitlines()]
    with pytest.raises(ValueError, match=r"TAG=LOW\.\.HIGH"):
        inspect(*files, "--limit", "A<10")


def test_every_reading_option_has_a_flag_for_both_files():
    command = typer.main.get_command(app).commands["inspect"]
    names = {parameter.name for parameter in command.params}
    for option in ReadOptions.model_fields:
        assert {f"_{option}", f"_lab_{option}"} <= names


def test_tag_names_stay_text(tmp_path):
    (tmp_path / "odd.csv").write_text("Time,[red]A[/red],B\x1b[2J\n2024-01-01,1,2\n2024-01-02,1,3\n")
    output = inspect(tmp_path / "odd.csv")
    assert "[red]A[/red]" in output
    assert "\x1b" not in output


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from softsensor.cli.app import app; app(['inspect', '--help'], standalone_mode=False); "
        "sys.exit(bool({'numpy', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_a_description_is_printed_saved_and_given_back(tmp_path):
    export, saved = tmp_path / "export.csv", tmp_path / "plant.toml"
    export.write_text("Time,A,A Quality\n13/02/2024 00:00,1,192\n13/02/2024 01:00,2,24\n")
    output = inspect(export, "--save-description", saved)
    assert "day first" in output and "of column 2; good: opc-da" in output
    export.write_text("Time,A,A Quality\n01/03/2024 00:00,1,192\n01/03/2024 01:00,2,0\n")
    output = inspect(export, "--description", saved)
    assert "from 2024-03-01 00:00:00" in output and "bad quality (1)" in output
    with pytest.raises(ValueError, match=r"export\.csv"):
        inspect(export, "--description", saved, "--save-description", export)
