from types import SimpleNamespace

import pytest

from softsensor.cli.shared.terminal import show_table

HEADER = ["Estimator", "RMSE yD (mol/mol)", "RMSE xB (mol/mol)", "μ nominal estimation", "Result"]
ROWS = [["Log-temperature PCR", 0.000381, 0.000313, 1.71, "passes control"], ["Exact", None, None, 0, ""]]


@pytest.mark.parametrize("width", [58, 62, 70, 80, 120])
def test_a_table_fits_the_terminal_without_splitting_a_word(width, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    terminal = SimpleNamespace(stdout=SimpleNamespace(isatty=lambda: True))
    monkeypatch.setattr("softsensor.cli.shared.terminal.sys", terminal)
    show_table(HEADER, ROWS)
    out = capsys.readouterr().out
    assert max(map(len, out.splitlines())) <= width
    assert {*" ".join(HEADER).split(), "Log-temperature", "0.000381", "control"} <= set(out.split())


def test_in_a_pipe_the_headings_wrap_at_100_columns_and_the_rows_do_not(capsys):
    show_table([f"{title} of the whole thing" for title in HEADER], ROWS)
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 100
    assert any("Log-temperature PCR" in line and "passes control" in line for line in lines)
