import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(autouse=True)
def _files(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.normal(size=(40, 2)), pd.date_range("2025-01-13", periods=40, name="Time"), ["T1", "F1"]
    )
    table.assign(**{"[red]Purity": table.T1 + 0.1 * rng.normal(size=40)}).to_csv(tmp_path / "data.csv")
    (tmp_path / "empty.csv").touch()


def test_a_file_is_compared_and_reported(run, tmp_path):
    status, out, err = run(
        "compare", "data.csv", "--target", "[red]Purity", "--lab-delay", "2", "--out", "job"
    )
    assert (status, err) == (0, "")
    assert "Estimator of [red]Purity" in out
    assert "needs a plant model" in out
    results = json.loads((tmp_path / "job/results.json").read_text())
    assert {"PLS", "PCR", "Last sample", "Training mean", "Least squares"} < {
        r["estimator"] for r in results["table"]
    }
    assert results["settings"]["lab_delay"] == 2
    assert list(results["sources"]) == ["data.csv"]
    assert sorted(path.name for path in (tmp_path / "job").iterdir()) == ["report.html", "results.json"]


def test_the_report_records_how_the_data_were_prepared(run, tmp_path):
    options = ("--where", "F1 > -2", "--limit", "T1=-3..", "--start", "2025-01-14", "--decimal", ".")
    assert run("compare", "data.csv", "--target", "[red]Purity", *options, "--out", "job")[0] == 0
    settings = json.loads((tmp_path / "job/results.json").read_text())["settings"]
    assert {name: settings[name] for name in ("where", "limits", "start", "reading")} == {
        "where": ["F1 > -2"],
        "limits": {"T1": [-3, None]},
        "start": "2025-01-14",
        "reading": {"decimal": "."},
    }
    assert "F1 &gt; -2</td>" in (tmp_path / "job/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare data.csv", "--target NAME"),
        ("compare data.csv --target t2", "'T1'"),
        ("compare data.csv --target Density", "give that file as lab (--lab)"),
        ("compare nowhere.csv --target y", "nowhere.csv"),
        ("compare empty.csv --target y", "empty"),
        ("compare --target y", "need a DATA file"),
        ("compare --study nowhere.toml", "nowhere.toml"),
        ("compare --out data.csv/job", "is a file"),
        ("compare --test-size 0.3", "applies to logged data"),
        ("compare --seed -1", "0 or more"),
        ("compare --jobs 0", "cannot be 0"),
        ("compare data.csv --target T1 --lab-delay soon", "soon"),
        ("reproduce --paper horri", "Did you mean 'hori'"),
    ],
)
def test_bad_input_gets_one_message_and_no_file(run, tmp_path, arguments, message):
    status, _, err = run(*arguments.split())
    assert status == 1
    assert err.startswith("Error: ")
    assert err.count("\n") == 1
    assert message in err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "empty.csv"]


def test_ctrl_c_leaves_nothing(run, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("softsensor.comparison.on_data.comparison._trial", interrupt)
    status, _, err = run("compare", "data.csv", "--target", "T1")
    assert status != 0
    assert "Traceback" not in err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "empty.csv"]


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["compare", "--help"], ["fit", "--help"]])
def test_help_does_not_load_the_scientific_stack(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "softsensor", *arguments], capture_output=True, text=True
    )
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "scipy", "sklearn", "matplotlib"}
