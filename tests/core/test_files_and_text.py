import io
import os

import pandas as pd
import pytest

from softsensor.core.display import progress
from softsensor.core.display.text import number, printable
from softsensor.core.files import write_atomic, write_together
from softsensor.core.names import per_name, positions


def test_an_interrupted_write_leaves_the_old_files(tmp_path, monkeypatch):
    write_atomic(tmp_path / "a", "old")
    calls = []

    def interrupt_second(_):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt_second)
    with pytest.raises(KeyboardInterrupt):
        write_together({tmp_path / "a": "new", tmp_path / "b": "new"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


def test_a_folder_is_not_overwritten(tmp_path):
    with pytest.raises(ValueError, match="is a folder"):
        write_atomic(tmp_path, "text")


def test_a_mistyped_name_gets_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'VapourPressure'"):
        positions("vaporpressure", ["Temp1", "VapourPressure"])


def test_values_by_name_follow_the_names_not_their_order():
    assert per_name(pd.Series({"b": 2, "a": 1}), ["a", "b", "c"], "noise", 0).tolist() == [1, 2, 0]
    with pytest.raises(ValueError, match="no value for 'c'"):
        per_name({"a": 1}, ["a", "c"], "noise")


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.9996, "1.00"),
        (1234.5, "1234"),
        (0.000123456, "0.000123"),
        (1.5e-9, "1.50e-09"),
        (float("nan"), "–"),
    ],
)
def test_numbers_keep_three_digits(value, text):
    assert number(value) == text


def test_escape_codes_are_spelled_out():
    assert printable("°C \x1b[31m") == "°C \\x1b[31m"


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with progress.progress("Searching [bold]", 2) as bar:
        bar.advance()
    assert ("Searching [bold]" in stream.getvalue()) == terminal
