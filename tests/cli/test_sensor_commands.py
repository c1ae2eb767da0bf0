"""``fit``, ``predict`` and ``export``, from files."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softsensor import SoftSensor
from softsensor.historian import prepare

HISTORIAN, LAB = (str(Path(__file__).parents[2] / "datasets" / name) for name in ("historian.csv", "lab.csv"))


@pytest.fixture(autouse=True)
def _files(tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(120, 2)), columns=["=T1", "[red]F*"])
    table["Purity"] = table.sum(axis=1) + 0.05 * random.normal(size=120)
    table.index = pd.date_range("2025-01-13", periods=120, freq="h", name="Time")
    table[:80].to_csv(tmp_path / "past.csv")
    table[80:].to_csv(tmp_path / "next.csv")


@pytest.mark.filterwarnings("ignore:Left out")
def test_from_the_sample_exports_to_estimates(run):
    fitting = ("--target", "xB", "--end", "2024-03-17", "--every", "10min")
    assert run("fit", HISTORIAN, "--lab", LAB, *fitting)[0] == 0
    sensor = SoftSensor.load("sensor.json")
    assert (sensor.every_, sensor.units_["T4"], sensor.units_["xB"]) == (
        pd.Timedelta("10min"),
        "°C",
        "mol/mol",
    )
    status, out, _ = run("predict", "sensor.json", HISTORIAN, "--lab", LAB, "--start", "2024-03-18")
    assert status == 0
    assert "T25 is missing" in out
    data = prepare(HISTORIAN, LAB, targets="xB", start="2024-03-18", every="10min")
    written = pd.read_csv("estimates.csv", index_col=0, parse_dates=True)
    assert_allclose(written.xB, sensor.replay(data.X, data.y, arrivals=data.arrivals).estimate.xB)
    assert (written.xB - data.y.xB).std() < 0.3 * data.y.xB.std()


@pytest.mark.parametrize("estimator", ["fir", "adaptive", "sparse", "pls", "pcr", "kalman"])
def test_one_file_is_fitted_run_and_exported(run, estimator):
    status, out, _ = run("fit", "past.csv", "--target", "Purity", "--estimator", estimator)
    assert status == 0
    assert "give --lab-delay" in out
    assert run("predict", "sensor.json", "next.csv")[0] == 0
    errors = pd.read_csv("estimates.csv").Purity - pd.read_csv("next.csv").Purity
    assert errors.std() < 0.3
    assert "'[red]F*'" in run("export", "sensor.json", "--to", "formula")[1]
    for name, start in (("block.st", "(* Soft"), ("table.csv", "equation,")):
        assert run("export", "sensor.json", "--out", name)[0] == 0
        assert Path(name).read_text().startswith(start)


def test_updating_in_pieces_equals_one_run(run):
    run("fit", "past.csv", "--target", "Purity", "--estimator", "pls", "--lab-delay", "3h")
    predict = ("predict", "sensor.json", "next.csv", "--target", "Purity")
    run(*predict, "--out", "whole.csv")
    run(*predict, "--update", "--end", "2025-01-17 05:00", "--out", "a.csv")
    run(*predict, "--update", "--out", "b.csv")
    pieces = pd.concat(map(pd.read_csv, ("a.csv", "b.csv")), ignore_index=True)
    pd.testing.assert_frame_equal(pieces, pd.read_csv("whole.csv"), check_exact=True)
    assert "no new rows" in run(*predict, "--update")[1]


def test_a_laboratory_file_may_lack_a_target(run):
    run(
        "fit",
        HISTORIAN,
        "--lab",
        LAB,
        "--target",
        "xB",
        "--target",
        "yD",
        "--estimator",
        "pls",
        "--end",
        "2024-03-10",
    )
    pd.read_csv(LAB).query("Analysis == 'yD'").to_csv("top.csv", index=False)
    status, out, _ = run("predict", "sensor.json", HISTORIAN, "--lab", "top.csv", "--start", "2024-03-11")
    assert status == 0
    assert "yD" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "past.csv"), "Say what to estimate"),
        (("fit", "past.csv", "--target", "Purity", "--out", "past.csv"), "overwrite an input"),
        (("fit", "past.csv", "--target", "Purity", "--components", "2"), "--components is for"),
        (("fit", "past.csv", "--target", "Purity", "--lab-delay", "soon"), "duration"),
        (("fit", "past.csv", "--target", "Purity", "--max-tags", "2"), "is for --estimator sparse"),
        (("fit", "past.csv", "--target", "Purity", "--estimator", "pls", "--sign", "=T1=+"), "--sign is for"),
        (("fit", "past.csv", "--target", "Purity", "--tag-limits", "T9=0..1"), "no tag named 'T9'"),
        (("predict", "sensor.json", "next.csv", "--check-off", "frozn"), "Did you mean 'frozen'"),
        (("predict", "absent.json", "next.csv"), "Cannot read absent.json"),
        (("predict", "past.csv", "next.csv"), "not a saved sensor"),
        (("predict", "sensor.json", HISTORIAN), "=T1"),
        (("predict", "sensor.json", "next.csv", "--target", "purity"), "Did you mean 'Purity'"),
        (("predict", "sensor.json", "next.csv", "--tag", "=T1"), "keeps the tags"),
        (("export", "sensor.json", "--out", "."), "is a folder"),
    ],
)
def test_bad_input_gets_one_message(run, arguments, message):
    run("fit", "past.csv", "--target", "Purity", "--estimator", "pcr")
    status, _, err = run(*arguments)
    assert status == 1
    assert message in err


def test_fit_warns_of_a_tag_that_copies_the_target(run):
    pd.read_csv("past.csv").eval("Percent = 100 * Purity").to_csv("copied.csv", index=False)
    for file, warned in [("copied.csv", True), ("past.csv", False)]:
        out = run("fit", file, "--target", "Purity", "--estimator", "pls")[1]
        assert ("matched almost exactly by Percent" in out) == warned


def test_fit_leaves_out_a_shutdown_and_says_so(run):
    table = 50 + pd.read_csv("past.csv", index_col=0)
    table.insert(0, "F2", table["=T1"].to_numpy()[::-1])
    table[30:40] = [0.0, 0.0, 0.0, np.nan]
    table.to_csv("trip.csv")
    status, _, err = run("fit", "trip.csv", "--target", "Purity", "--estimator", "pls")
    assert status == 0
    assert "10 rows on which the plant was stopped" in err
    assert_allclose(SoftSensor.load("sensor.json").estimator_.coef_, [0, 1, 1], atol=0.05)


def test_fit_shows_the_gains_of_the_adaptive_model(run):
    out = run("fit", "past.csv", "--target", "Purity", "--estimator", "adaptive")[1]
    assert all(heading in out for heading in ("Steady gain", "Delay", "Curvature", "Weight (%)"))
    gain = next(line for line in out.splitlines() if line.startswith("=T1")).split()[1]
    assert float(gain) == pytest.approx(1, abs=0.1)


def test_an_export_is_utf_8_whatever_the_console(run, monkeypatch):
    pd.read_csv("past.csv").rename(columns={"=T1": "温度 °"}).to_csv("past.csv", index=False)
    run("fit", "past.csv", "--target", "Purity", "--estimator", "pls")
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr("sys.stdout", console)
    run("export", "sensor.json")
    assert console.buffer.getvalue() == SoftSensor.load("sensor.json").export().encode()
