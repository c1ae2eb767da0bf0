import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from softsensor import Project, SoftSensor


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
    assert "estimates [red]Purity from T1" in out
    assert "needs a plant model" in out
    results = json.loads((tmp_path / "job/results.json").read_text())
    assert {"PLS", "PCR", "Last sample", "Training mean", "Least squares"} < {
        r["estimator"] for r in results["table"]
    }
    assert results["settings"]["lab_delay"] == 2
    assert list(results["sources"]) == ["data.csv"]
    assert sorted(path.name for path in (tmp_path / "job").iterdir()) == [
        "chosen.toml",
        "report.html",
        "results.json",
    ]


def wide_file(tags, second_gain=-1.0):
    rng = np.random.default_rng(1)
    index = pd.date_range("2025-01-13", periods=240, freq="10min", name="Time")
    table = pd.DataFrame(rng.normal(size=(240, tags)), index).add_prefix("TI ")
    table["Top's purity"] = 2 * table["TI 1"].shift(3).fillna(0) + second_gain * table["TI 2"]
    table["Top's purity"] += 0.1 * rng.normal(size=240)
    table["Twin"] = table["Top's purity"] + 0.03 * rng.normal(size=240)
    table.iloc[np.arange(240) % 2 == 1, -2:] = np.nan
    table.to_csv("my data.csv", sep=";", decimal=",")


@pytest.mark.slow
@pytest.mark.parametrize("choice", ["Sparse linear", "PLS"])
def test_the_printed_command_builds_the_choice(run, tmp_path, monkeypatch, choice):
    from softsensor.comparison import candidates

    wide_file(70 if choice == "PLS" else 4)
    everything = candidates.for_history()
    with monkeypatch.context() as patch:
        patch.setattr(candidates, "for_history", lambda: {choice: everything[choice]})
        options = ["--lab-delay", "30min", "--exclude-tag", "TI 0", "--not-held", "--bounds", "Twin=-20..20"]
        out = run("compare", "my data.csv", "--target", "Top's purity", "--target", "Twin", *options)[1]
    commands = [line.strip() for line in out.splitlines() if line.startswith("  softsensor fit")]
    results = json.loads((tmp_path / "softsensor-compare/results.json").read_text())
    assert commands == list(results["fit"].values())
    assert [run(*shlex.split(command)[1:])[0] for command in commands] == [0, 0]
    first, second = (SoftSensor.load(f"sensor-{name}.json") for name in ("Top-s-purity", "Twin"))
    assert (first.targets_, first.lab_delay, second.bounds_) == (
        ["Top's purity"],
        "30min",
        {"Twin": (-20, 20)},
    )
    assert repr(first.estimator) == repr(everything[choice])
    assert not {"TI 0", "Twin"} & set(first.tags_)
    assert len(first.tags_) <= 30
    if choice != "PLS":
        assert "Sparse linear estimates Twin from TI 1 (30 min earlier) and TI 2 (no delay)." in out


@pytest.mark.slow
def test_signs_are_kept_and_the_adaptive_model_is_shown(run, tmp_path):
    # What the wrong sign forbids the model to explain acts as noise, so keep it small.
    wide_file(4, second_gain=-0.25)
    status, out, _ = run(
        "compare", "my data.csv", "--target", "Twin", "--exclude-tag", "Top*", "--sign", "TI 2=+"
    )
    assert status == 0
    assert "PLS" not in out
    assert Project.load("softsensor-compare/chosen.toml").tables.target["Twin"].signs["TI 2"] == 1
    tags, members = json.loads((tmp_path / "softsensor-compare/results.json").read_text())["models"]["Twin"][
        "Adaptive"
    ]
    by_tag = {row["Tag for Twin"]: row for row in tags}
    assert by_tag["TI 1"]["Steady gain"] == pytest.approx(2, abs=0.6)
    assert by_tag.get("TI 2", {"Steady gain": 0})["Steady gain"] > -0.05
    assert sum(row["Weight (%)"] for row in members) == pytest.approx(100, abs=2)
    assert "Curvature" in (tmp_path / "softsensor-compare/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_work_can_be_sent_to_a_dask_scheduler(run, tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs dask[distributed]")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        address = cluster.scheduler_address
        assert run("compare", "data.csv", "--target", "T1", "--scheduler", address, "--out", "far")[0] == 0
        assert cluster.scheduler.n_tasks > 0
    run("compare", "data.csv", "--target", "T1", "--out", "near")
    far, near = ((tmp_path / name / "results.json").read_text() for name in ("far", "near"))
    assert far.replace("far/chosen.toml", "near/chosen.toml") == near


@pytest.mark.slow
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
        ("compare --sign T1=+", "need a DATA file"),
        ("compare data.csv --target T1 --sign F1=up", "--sign: A sign is + or -"),
        ("compare data.csv --target T1 --bounds T1=0-1", "--bounds: A range must be LOW..HIGH"),
        ("compare --sensor data.csv", "not a saved sensor"),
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
