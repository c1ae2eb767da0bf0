"""Random plants as transfer tables, and what is true of their loops by calculations of another kind."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from softsensor.core.lti.model import LinearModel
from softsensor.core.lti.system import LinearSystem
from softsensor.plants import LinearPlant
from softsensor.robust import PID


@dataclass
class Case:
    """A table, a static estimator of the outputs from the temperatures, and PI controllers."""

    table: pd.DataFrame
    gains: np.ndarray
    pids: list

    @property
    def size(self):
        return len(self.pids)

    @property
    def plant(self):
        names = range(self.size)
        return LinearPlant.from_transfer_table(
            self.table, inputs=[f"u{k}" for k in names], outputs=[f"y{k}" for k in names]
        )

    @property
    def estimator(self):
        p, n = self.gains.shape
        system = LinearSystem.static(self.gains, [f"T{k}" for k in range(n)], [f"y{k}" for k in range(p)])
        return LinearModel(system, np.zeros(n), np.zeros(p))

    def corners(self, size=1.0, most=64):
        """Yield the table at the corners of its errors, or at a seeded choice of them."""
        table = self.table[self.table["input"] != "d"]
        labels = [
            np.where(
                table["error_group"].isna(), table["output"] + table["input"] + kind, table["error_group"]
            )
            for kind in ("gain", "delay")
        ]
        errors = table["gain_error"].to_numpy(), table["dead_time_error"].to_numpy()
        names = sorted({name for part, e in zip(labels, errors, strict=True) for name in part[e != 0]})
        if 2 ** len(names) <= most:
            signs = product((-size, size), repeat=len(names))
        else:
            signs = np.random.default_rng(0).choice([-size, size], (most, len(names)))
        for each in signs:
            values = dict(zip(names, each, strict=True))
            gain, delay = (
                [values.get(name, 0) for name in part] * e for part, e in zip(labels, errors, strict=True)
            )
            yield table.assign(gain=table["gain"] + gain, dead_time=table["dead_time"] + delay)

    def is_stable(self, table, input_gains=1.0):
        """Count the turns of the characteristic function along the imaginary axis."""
        s = 1j * np.append(np.geomspace(1e-8, 0.05, 500), np.arange(0.051, 8, 2e-3))
        G = np.zeros((len(s), self.gains.shape[1], self.size), dtype=complex)
        for row in table[table["output"].str.startswith("T") & (table["input"] != "d")].itertuples():
            element = row.gain * np.exp(-row.dead_time * s) / (row.time_constant * s + 1)
            G[:, int(row.output[1:]), int(row.input[1:])] = element
        K = np.array([pid.gain * (1 + 1 / (pid.integral_time * s)) for pid in self.pids]).T
        around = np.linalg.det(np.eye(self.size) + self.gains @ G * (K * input_gains)[:, None])
        phase = np.unwrap(np.angle(around * s**self.size))
        return abs(phase[0]) < 1 and abs(phase[-1] - self.size * np.pi / 2) < 1.5

    def growth_with_updates(self, table, update, samples=60):
        """Return how much the bias's steps grow over a run of a single loop, by simulating each minute."""
        (pid,), rows = self.pids, table[table["input"] == "u0"]
        count = int(update.every) * samples
        # The responses of the estimate and of its error to a step in the bias, by one long division.
        impulses = {}
        for row in rows.itertuples():
            # Half a minute earlier, since holding the input for a minute delays it by that much.
            late = np.maximum(np.arange(600) + 0.5 - row.dead_time, 0)
            impulses[row.output] = np.diff(-row.gain * np.expm1(-late / row.time_constant), prepend=0)
        estimate = sum(gain * impulses[f"T{k}"] for k, gain in enumerate(self.gains[0]))
        pi = pid.gain * np.array([1 + 0.5 / pid.integral_time, -1 + 0.5 / pid.integral_time])
        bottom = np.convolve(estimate, pi) + np.pad([1, -1], (0, len(estimate) - 1))
        step = lfilter(-np.convolve(impulses["y0"] - estimate, pi), bottom, np.ones(count))
        error, bias, moves = np.zeros(count), 0.0, []
        for k in range(0, count - int(update.every + update.delay), int(update.every)):
            moves.append(update.gain * (1 + error[k] - bias))
            bias, arrives = bias + moves[-1], k + int(update.delay) + 1
            error[arrives:] += moves[-1] * step[: count - arrives]
        return np.abs(moves[-8:]).max() / np.abs(moves[:8]).max()


def random_case(seed, size=None, grouping=None, sensors=None):
    """Return a plant whose estimator is exact at steady state, under PI control of a random speed."""
    rng = np.random.default_rng(seed)
    size = size or int(rng.integers(1, 3))
    sensors = sensors or size + int(rng.integers(0, 2))
    to_sensors = np.eye(sensors, size) * rng.choice([-3, 3], size) + rng.normal(0, 1, (sensors, size))
    gains = np.linalg.pinv(to_sensors) * rng.uniform(0.5, 2)
    pushes = rng.normal(0, 0.2, (sensors, 1))
    steady = np.hstack([to_sensors, pushes])
    responses = [f"y{k}" for k in range(size)] + [f"T{k}" for k in range(sensors)]
    names = list(product(responses, [*(f"u{k}" for k in range(size)), "d"]))
    table = pd.DataFrame(names, columns=["output", "input"]).assign(
        gain=np.vstack([gains @ steady, steady]).ravel(),
        time_constant=rng.uniform(8, 20, len(names)),
        dead_time=rng.uniform(2, 8, len(names)),
    )
    level, grouping = (
        rng.choice([0.03, 0.1, 0.3, 0.7]),
        grouping or rng.choice(["input", "output", "none", "any"]),
    )
    labels = {"none": None, "any": rng.choice(["a", "b"], len(names))}
    table["error_group"] = table[grouping] if grouping in table else labels[grouping]
    table["gain_error"] = level * table["gain"] * rng.choice([-1, 0.5, 1], len(names))
    shares = rng.choice([0, 0, 0, 0.5, -0.9], len(names)) * table["dead_time"]
    table["dead_time_error"] = [0.0, 1.5, shares][rng.integers(3)]
    speed = rng.choice([0.1, 0.3, 0.8, 1.5])
    pids = [PID(f"u{k}", f"y{k}", speed / (gains @ to_sensors)[k, k], 14.0) for k in range(size)]
    return Case(table, gains, pids)


@pytest.fixture(name="random_case")
def random_case_fixture():
    return random_case
