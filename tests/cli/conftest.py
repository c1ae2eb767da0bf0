import sys

import pytest

from softsensor.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command line in ``tmp_path``; return its exit status, output and error output."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["softsensor", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call
