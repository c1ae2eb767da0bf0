"""Exports as they really come, and runs as schedulers really start them."""

import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

from softsensor import PLS, SoftSensor


@pytest.fixture
def fitted(plant):
    plant.fit()
    return plant


def share(table, status):
    return (table["status"] == status).mean()


def test_empty_rows_at_the_end_do_not_block_their_readings(fitted):
    whole = fitted.predict(fitted.new, fitted.y)
    Path("estimates.csv").unlink()
    padded = fitted.new[:100].reindex(fitted.new.index)
    assert len(fitted.update(padded, fitted.y)) == 100
    assert "200 empty rows" in fitted.said
    pd.testing.assert_frame_equal(fitted.update(fitted.new, fitted.y), whole)


def test_error_text_at_the_end_is_bad_until_the_readings_come(fitted):
    dead = fitted.new[:60].astype(object)
    dead[40:] = "Comm Fail"
    assert share(fitted.update(dead)[40:], "Bad") == 1
    assert fitted.update(fitted.new[:60])["Purity"].notna().all()


@pytest.mark.parametrize("ahead", [["40min"], ["30D"], ["30D", "60D"], ["25000D"] * 5])
def test_times_in_the_future_do_not_move_the_clock(fitted, ahead):
    whole = fitted.predict(fitted.new, fitted.y)
    Path("estimates.csv").unlink()
    wrong = {time: time + pd.Timedelta(by) for time, by in zip(fitted.new.index[50:], ahead, strict=False)}
    found = fitted.update(fitted.new[: 50 + len(ahead)].rename(wrong), fitted.y)
    assert "has not moved on" in fitted.said
    assert share(found[50:], "Good") == 0
    assert SoftSensor.load("sensor.json").state_.time == fitted.new.index[49]
    pd.testing.assert_frame_equal(fitted.update(fitted.new[50:], fitted.y), whole)


def test_a_real_outage_is_believed_once_the_rows_carry_on(fitted):
    fitted.update(fitted.new[:50])
    for row in range(150, 154):
        found = fitted.update(fitted.new[row : row + 1])
    assert found.index.equals(fitted.new.index[:154])
    assert share(found[60:150], "Bad") == 1
    assert found["Purity"][150:].notna().all()
    assert not found["reason"].str.contains("may be wrong").any()


def test_a_second_run_keeps_the_estimates(fitted):
    fitted.update(fitted.new, fitted.y)
    before = Path("estimates.csv").read_bytes()
    fitted.update(fitted.new, fitted.y)
    assert "no new rows" in fitted.said
    assert Path("estimates.csv").read_bytes() == before
    fitted.update(fitted.new[:50], fitted.y)
    assert "no new rows" in fitted.said
    assert Path("estimates.csv").read_bytes() == before


def test_an_export_that_comes_out_of_turn_still_gets_its_estimates(fitted):
    for start in (0, 200, 100):
        found = fitted.update(fitted.new[start : start + 100])
    assert found.index.equals(fitted.new.index)
    assert share(found[100:200], "Uncertain") == 1
    assert (found["Purity"] - fitted.truth).std() < 0.3
    assert found["Purity"].notna().all()
    fitted.update(fitted.new)
    assert "no new rows" in fitted.said


def test_gathered_estimates_are_set_aside_rather_than_overwritten(fitted):
    Path("estimates.csv").write_text("something,else\n1,2\n")
    fitted.update(fitted.new[:50])
    gathered = Path("estimates.csv").read_text()
    fitted.predict(fitted.new[50:])
    assert Path("estimates.old1.csv").read_text() == "something,else\n1,2\n"
    assert Path("estimates.old2.csv").read_text() == gathered


def test_a_run_waits_for_the_lock_and_changes_nothing_without_it(fitted, monkeypatch):
    monkeypatch.setattr("softsensor.core.files._LOCK_SECONDS", 0.1)
    before = Path("sensor.json").read_bytes()
    with FileLock(".sensor.json.lock"), pytest.raises(AssertionError, match="Another run"):
        fitted.update(fitted.new)
    assert Path("sensor.json").read_bytes() == before


@pytest.mark.slow
def test_runs_at_the_same_time_lose_nothing(fitted):
    parts = [
        fitted.files(fitted.new[a:b], fitted.y, f"part{a}") for a, b in [(0, 100), (90, 200), (200, 300)]
    ]
    call = [sys.executable, "-m", "softsensor", "predict", "sensor.json", "--update"]
    assert [each.wait() for each in [subprocess.Popen([*call, *files]) for files in parts]] == [0, 0, 0]
    found = pd.read_csv("estimates.csv", index_col=0, parse_dates=True)
    assert found["Purity"].dropna().index.equals(fitted.new.index)
    assert SoftSensor.load("sensor.json").state_.time == fitted.new.index[-1]


def test_a_period_without_our_results_still_gives_estimates(fitted):
    for results in (fitted.y[:0], fitted.y.rename("Density")):
        assert share(fitted.predict(fitted.new[:20], results), "Good") == 1


def test_an_export_without_rows_still_hands_over_its_results(fitted):
    whole = fitted.predict(fitted.new, fitted.y)
    Path("estimates.csv").unlink()
    assert fitted.update(fitted.new[:0], fitted.y).empty
    pd.testing.assert_frame_equal(fitted.update(fitted.new), whole)


@pytest.mark.parametrize("reading", ["Sensor Fault", np.nan, None])
def test_a_dead_tag_is_estimated_from_the_others(fitted, reading):
    rows = fitted.new[:20]
    found = fitted.predict(rows.drop(columns="T1") if reading is None else rows.assign(T1=reading))
    assert share(found, "Uncertain") == 1
    assert found["reason"].str.contains("T1").all()
    assert (found["Purity"] - fitted.truth).std() < 0.3


def test_rows_off_the_grid_keep_their_times_and_their_status(fitted):
    whole = fitted.predict(fitted.new[:40], fitted.y)
    Path("estimates.csv").unlink()
    for minutes, rows in [(1, fitted.new[:20]), (2, fitted.new[17:40])]:
        found = fitted.update(rows.shift(minutes, "min"), fitted.y)
    assert list(found.index.minute % 5) == [1] * 20 + [2] * 20
    assert found.to_numpy().tolist() == whole.to_numpy().tolist()


def test_held_rows_are_not_good(fitted):
    found = fitted.predict(fitted.new[:121:3], fitted.y)
    assert share(found[::3], "Good") > 0.9
    assert found.drop(found.index[::3])["reason"].str.contains("held").all()
    assert share(found.drop(found.index[::3]), "Uncertain") == 1


@pytest.mark.parametrize("every", [3, 12])
def test_interpolated_rows_are_not_good(fitted, every):
    rows = fitted.new[:121]
    found = fitted.predict(rows[::every].reindex(rows.index).interpolate().round(4), fitted.y)
    assert share(found.drop(found.index[::every]), "Good") == 0
    assert found["reason"].iloc[1].startswith("The export's values for this row are interpolated")


def test_one_interpolated_tag_and_a_doubtful_quality_are_named(fitted):
    rows = fitted.new[:60].assign(**{"T3 Quality": "Good"})
    rows.iloc[10:25, 0] = np.linspace(rows.T1.iloc[10], rows.T1.iloc[24], 15).round(4)
    rows.iloc[40:45, -1] = "Uncertain"
    found = fitted.predict(rows, fitted.y)
    assert found["reason"][11:24].str.contains("T1").all()
    assert found["reason"][40:45].str.contains("T3").all()
    assert share(found[45:], "Good") > 0.9


def test_no_error_figure_is_printed_without_new_results(fitted):
    fitted.predict(fitted.new)
    assert "RMSE" not in fitted.said
    fitted.predict(fitted.past, fitted.y)
    assert "RMSE" not in fitted.said
    fitted.predict(fitted.new, fitted.y)
    assert "RMSE" in fitted.said


def listed(y):
    ids = [f"S{time:%d%H}" for time in y.index]
    return pd.DataFrame(
        {"Sample ID": ids, "Sampled": y.index, "Analysis": "Purity", "Result": y.to_numpy(dtype=object)}
    )


@pytest.mark.parametrize("mistake", ["value", "time", "cancelled"])
def test_a_later_file_corrects_or_withdraws_a_result(plant, mistake):
    right = listed(plant.y)
    plant.fit(y=right[:50])
    wrong = right.copy()
    if mistake == "time":
        wrong.loc[53, "Sampled"] -= pd.Timedelta("20min")
    else:
        wrong.loc[53, "Result"] += 0.25
    if mistake == "cancelled":
        right.loc[53, "Result"] = "Cancelled"
    whole = plant.predict(plant.new, right)
    plant.start_again()
    before = plant.update(plant.new[:150], wrong)
    assert not np.allclose(before["Purity"], whole["Purity"][:150])
    np.testing.assert_allclose(
        plant.update(plant.new[150:], right)["Purity"][150:], whole["Purity"][150:], rtol=1e-6
    )


def test_reading_the_training_results_again_changes_nothing(plant):
    results = listed(plant.y.shift(2, "min"))
    plant.fit(y=results[:50])
    without = plant.predict(plant.new)
    pd.testing.assert_frame_equal(plant.predict(plant.new, results[:50]), without)


def test_the_training_files_say_how_to_read_a_short_export(plant):
    def european(rows, name):
        rows.to_csv(name, sep=";", decimal=",", date_format="%d/%m/%Y %H:%M")

    table = plant.X.assign(Purity=plant.y).shift(18 * 24 - 12, "h")
    european(table[:600], "past.csv")
    plant.command("fit", "past.csv", "--target", "Purity", "--estimator", "pls", "--limit", "T1=40..60")
    short = table[600:610].assign(T1=99.0)
    european(short, "short.csv")
    assert short.index[0] == pd.Timestamp("2025-02-01 14:00")
    plant.command("predict", "sensor.json", "short.csv")
    found = pd.read_csv("estimates.csv", index_col=0, parse_dates=True)
    assert found.index.equals(short.index)
    assert found["reason"].str.contains("T1 is missing").all()


def test_a_sensor_that_was_fitted_in_python_is_run_likewise(plant):
    y = plant.y.reindex(plant.X.index)
    sensor = SoftSensor(PLS(2), "3h").fit(plant.past, y[:600])
    sensor.save("sensor.json")
    for rows in (plant.new[:130], plant.new[120:]):
        found = plant.update(rows, plant.y)
    np.testing.assert_allclose(found["Purity"], sensor.replay(plant.new, y[600:]).estimate["Purity"])


@pytest.mark.slow
def test_times_with_a_zone_run_through_a_clock_change(plant):
    def local(table):
        return table.shift(284 * 24 - 10, "h").tz_localize("UTC").tz_convert("Europe/Oslo")

    X, y = local(plant.X), local(plant.y)
    plant.fit(X=X[:600], y=y[:50])
    for start in (600, 700, 800):
        plant.command("predict", "sensor.json", *plant.files(X[start : start + 100], y), "--update")
    times = pd.to_datetime(pd.read_csv("estimates.csv")["time"], utc=True)
    assert len({time.utcoffset() for time in X.index[600:]}) == 2
    assert list(times) == list(X.index[600:])


@pytest.mark.parametrize(
    "cuts",
    [["00:00", "01:00", "02:00"], ["00:20", "00:40", "01:05", "01:10", "01:40"]],
    ids=["hourly", "anywhere"],
)
def test_local_times_may_be_cut_within_the_repeated_hour(plant, cuts):
    def moved(table):
        return table.shift(284 * 24 - 4, "h").tz_localize("UTC").tz_convert("Europe/Oslo")

    X, y = moved(plant.X)[:650], moved(plant.y)[:54]
    # One sample is drawn in the repeated hour, in its first pass.
    y = y.drop(pd.Timestamp("2025-10-26 01:00Z"))
    edges = [600, *(X.index.get_loc(pd.Timestamp(f"2025-10-26 {cut}Z")) for cut in cuts), 650]
    plant.fit(
        "--timezone", "Europe/Oslo", X=X[:600].tz_localize(None), y=y[:50].tz_localize(None), delay="10min"
    )
    plant.command("predict", "sensor.json", *plant.files(X[600:], y), "--out", "whole.csv")
    for start, stop in pairwise(edges):
        files = plant.files(X[start:stop].tz_localize(None), y.tz_localize(None))
        plant.command("predict", "sensor.json", *files, "--update")
    assert "daylight saving" in plant.said
    pd.testing.assert_frame_equal(pd.read_csv("estimates.csv"), pd.read_csv("whole.csv"))


def test_rows_without_times_are_added_as_they_come(plant):
    table = plant.X.assign(Purity=plant.y).reset_index(drop=True)
    plant.fit(X=table[:600], y=None, delay="4")
    whole = plant.predict(table[600:], None, "--target", "Purity")
    Path("estimates.csv").unlink()
    for rows in (table[600:700], table[700:]):
        found = plant.update(rows, None, "--target", "Purity")
    np.testing.assert_allclose(found["Purity"], whole["Purity"])


def test_bounds_limits_and_checks_can_be_changed_and_are_kept(fitted):
    assert "--check-off overdue" in fitted.command("predict", "sensor.json", *fitted.files(fitted.new))
    options = ["--check-off", "overdue", "--bounds", "Purity=8.5..", "--tag-limits", "T1=..50.5"]
    fitted.update(fitted.new[:10], None, *options)
    found = fitted.update(fitted.new)
    assert found[["Purity", "Purity lower"]].min().tolist() == [8.5, 8.5]
    assert share(found[fitted.new["T1"] > 50.5], "Good") == 0
    assert share(found[fitted.new["T1"] <= 50.5], "Good") > 0.9


@pytest.mark.slow
def test_another_spacing_and_only_steady_samples_can_be_asked_for(fitted):
    assert fitted.predict(fitted.new[:30], None, "--every", "15min").index.equals(fitted.new.index[2:30:3])
    ramp = fitted.new[:100].add(np.arange(100) / 2, axis=0)
    fitted.predict(ramp, fitted.y[ramp.index[0] : ramp.index[-1]], "--steady-only")
    assert "RMSE" not in fitted.said
    assert "RMSE" in fitted.command("predict", "sensor.json", "export.csv", "--lab", "export_lab.csv")
