"""One history gives the same estimates and statuses in Python, in scheduled runs and in the live service."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softsensor import PLS, AdaptiveGP, BayesianFIR, SoftSensor
from softsensor.historian import prepare
from softsensor.historian.timestamps.microseconds import SECOND
from softsensor.live.clock import to_datetime, to_moment
from softsensor.live.connectors.base import PlantReading

from .rig import TRAINING, X, Y

ROWS, DELAY = 130, pd.Timedelta("390s")
RULES = {"where": ["Pump == ON", "F > 0.5"], "limits": {"A": "40..60", "y": "5..15"}}


def history(random):
    """Return the raw rows after training, with every kind of trouble at random times, and their results."""
    rows = X[TRAINING : TRAINING + ROWS].round(4).assign(Pump="ON")
    starts = random.permutation(np.arange(5, ROWS - 15, 14)) + random.integers(0, 3)
    troubles = [
        ("Pump", "OFF"),
        ("F", 0.2),
        ("A", 99.0),
        ("B", np.nan),
        ("F", np.nan),
        (["A", "B", "F"], np.nan),
    ]
    for start, (tags, value) in zip(starts, troubles, strict=False):
        rows.loc[rows.index[start : start + random.integers(1, 9)], tags] = value
    results = (Y[rows.index[random.integers(0, 5) : -10 : 5]] + 0.02).round(4)
    results.iloc[random.integers(len(results))] = 15.2
    return rows.drop(rows.index[starts[-1] : starts[-1] + random.integers(2, 9)]), results


def fitted(estimator):
    X[:TRAINING].round(4).assign(Pump="ON").to_csv("training.csv", index_label="Time")
    Y[5 : TRAINING - 10 : 10].round(4).to_csv("training_lab.csv", index_label="Sampled")
    data = prepare("training.csv", "training_lab.csv", targets="y", **RULES)
    SoftSensor(estimator, DELAY).fit(data).save("model.json")
    return SoftSensor.load("model.json")


def by_steps(sensor, rows, results):
    waiting, found = list(results.items()), []
    for time, row in rows.iterrows():
        while waiting and waiting[0][0] + DELAY <= time:
            sampled, value = waiting.pop(0)
            sensor.add_result(value, sampled)
        now = sensor.step(row)
        found.append((now.estimate["y"], now.lower["y"], now.upper["y"], now.status))
    return pd.DataFrame(found, rows.index)


def by_schedule(command, rows, results, random):
    results.to_csv("lab.csv", index_label="Sampled")
    edges = [0, *np.sort(random.choice(len(rows), 3, replace=False)), len(rows)]
    for start, stop in pairwise(edges):
        rows[max(start - random.integers(0, 4), 0) : stop].to_csv("export.csv", index_label="Time")
        status, said = command("predict", "model.json", "export.csv", "--lab", "lab.csv", "--update")
        assert status == 0, said
    return pd.read_csv("estimates.csv", index_col=0, parse_dates=True)


def by_service(rig, monkeypatch, text, rows, results, random):
    def reading(address, moment):
        value = rows.at[rows.index.asof(to_datetime(moment)), address.removeprefix("s=")]
        return PlantReading(None, "Bad", moment) if pd.isna(value) else PlantReading(value, "Good", moment)

    (rig.folder / "model.json").write_text(text)
    rig.plant.reading, rig.plant.recorded = reading, lambda moment: False
    rig.clock.true += 30 * SECOND
    rig.start(lab=rig.laboratory(monkeypatch) | {"poll": "30s"}, scan="30s", write=False)
    waiting, restart = list(results.items()), random.integers(ROWS)
    for scan in range(2 * ROWS - 1):
        now = to_datetime(rig.clock.true + 30 * SECOND)
        while waiting and waiting[0][0] + DELAY <= now:
            sampled, value = waiting.pop(0)
            arrived = (sampled + DELAY).isoformat(" ")
            rig.sql(
                "insert into results values (?, 'y', ?, ?, ?)",
                f"S{scan}",
                sampled.isoformat(" "),
                value,
                arrived,
            )
        rig.plant.up = pd.Timestamp(now).floor("min") in rows.index
        if scan == 2 * restart:
            rig.restart()
        rig.cycle(1, 30)
    stored = {row.time: (row.estimate, row.lower, row.upper, row.status) for row in rig.rows()}
    return pd.DataFrame([stored[to_moment(time)] for time in rows.index], rows.index)


@pytest.mark.parametrize(
    ("seed", "estimator"),
    [
        (0, PLS(3)),
        (1, BayesianFIR(4)),
        *(
            pytest.param(seed, each, marks=pytest.mark.slow)
            for seed, each in enumerate([AdaptiveGP(), PLS(2), BayesianFIR(6)] * 2, 2)
        ),
    ],
)
def test_one_history_gives_the_same_by_every_route(rig, command, monkeypatch, seed, estimator):
    random = np.random.default_rng(seed)
    rows, results = history(random)
    sensor = fitted(estimator)
    text = sensor.dumps()
    listed = pd.DataFrame({"sampled": results.index, "value": results.to_numpy()})
    whole = sensor.replay(rows, results=listed).to_frame()
    routes = {
        "steps": by_steps(sensor, rows, results),
        "schedule": by_schedule(command, rows, results, random),
        "service": by_service(rig, monkeypatch, text, rows, results, random),
    }
    for name, found in routes.items():
        expected = whole.loc[found.index]
        assert found.iloc[:, 3].tolist() == expected["status"].tolist(), name
        assert_allclose(found.iloc[:, :3].astype(float), expected.iloc[:, :3], rtol=1e-9, err_msg=name)
    assert routes["schedule"].index.equals(whole.index)

    # The rules themselves, and not only the agreement.
    status = whole["status"][rows.index]
    assert set(status[(rows["Pump"] == "OFF") | ~(rows["F"] > 0.5)]) == {"Bad"}
    assert "Good" not in set(status[rows["A"] > 60]) | set(whole["status"].drop(rows.index))
    assert (whole["y"] - Y[whole.index]).abs().max() < 2
    assert (status == "Good").mean() > 0.4
    assert 15.2 not in sensor.results_["value"].tolist()
