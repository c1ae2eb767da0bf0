"""Weeks of a column under feedback, as a plant's historian and laboratory would record them."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.signal import lfilter

from softsensor.core.arrays import Array, positive
from softsensor.core.display.plotting import date_axis, panels
from softsensor.core.display.progress import progress
from softsensor.core.display.text import counted
from softsensor.core.errors import InputError
from softsensor.historian.timestamps.microseconds import DAY, MINUTE, Duration, duration
from softsensor.plants import BinaryColumn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_START = pd.Timestamp("2024-03-04")
_MINUTES_A_DAY = DAY // MINUTE
_LONGEST_DAYS = 730
# Where the thermometers sit, as fractions of the column's height. Two of them are under control.
_SENSOR_HEIGHTS = (0.07, 0.17, 0.275, 0.4, 0.6, 0.725, 0.85)
_CONTROLLED = {"L": 0.725, "V": 0.275}
_LOOP_MINUTES = 8.0
_PRESSURE, _KELVIN_PER_KPA = 101.325, 0.3
_FLOW_NOISE, _PRESSURE_NOISE, _LAB_NOISE = 0.003, 0.03, 0.02


@dataclass(frozen=True, eq=False, repr=False)
class PlantHistory:
    """A simulated record, with the truth behind it.

    Attributes
    ----------
    tags : DataFrame of shape (n_rows, n_tags)
        What the historian holds: temperatures (°C), the flows ``L``, ``V`` and ``F`` (kmol/min) and the
        pressure ``P`` (kPa), with noise, drift and faults.
    lab : DataFrame of shape (n_samples, 3)
        ``yD`` and ``xB`` (mol/mol) by sampling time, and the ``result time`` at which they became known.
    truth : DataFrame of shape (n_rows, n_signals)
        Every signal of the column, and ``P``, on the rows of ``tags`` and without any error.
    faults : DataFrame
        A row for each fault that was put in: ``tag``, ``kind``, ``start`` and ``end``.
    units : dict
        The unit of each tag and analysis.
    """

    tags: pd.DataFrame
    lab: pd.DataFrame
    truth: pd.DataFrame
    faults: pd.DataFrame
    units: dict[str, str]

    def __repr__(self) -> str:
        tags, rows = counted(self.tags.shape[1], "tag"), counted(len(self.tags), "row")
        samples, faults = counted(len(self.lab), "laboratory sample"), counted(len(self.faults), "fault")
        return f"PlantHistory({tags} in {rows}, {samples}, {faults})"

    def plot(self) -> "Figure":
        """Draw the temperatures, and each product's true composition with its laboratory results."""
        products = self.lab.columns.drop("result time")
        figure, (top, *others) = panels(1 + len(products))
        top.plot(self.tags.filter(regex="^T"), linewidth=0.6)
        top.set_ylabel("temperatures, °C")
        for axes, name in zip(others, products, strict=True):
            axes.plot(self.truth[name], linewidth=0.8, label="true")
            axes.plot(self.lab[name], ".", label="laboratory")
            axes.set_ylabel(f"{name}, {self.units[name]}")
        others[0].legend(ncols=2)
        date_axis(others[-1])
        return figure


def make_historian(
    column: BinaryColumn | None = None,
    *,
    days: float = 21,
    every: Duration = "1min",
    lab_every: Duration = "4h",
    lab_delay: Duration = "2h",
    noise: float = 0.05,
    drift: float = 0.1,
    faults: bool = True,
    random_state: int | np.random.Generator | None = None,
) -> PlantHistory:
    """Simulate a nonlinear column in operation, and record it imperfectly.

    Two PI loops hold a temperature in each section with reflux and boilup, both in ratio to the feed. The
    feed's flow and composition and the pressure wander, and operators change the throughput and the
    setpoints. Pressure shifts the temperatures but not the separation.

    Parameters
    ----------
    column : BinaryColumn, optional
        Column A by default.
    days : float, default 21
        The length of the record.
    every : duration, default "1min"
        The spacing of the rows, in whole minutes.
    lab_every, lab_delay : duration, default "4h" and "2h"
        The usual time between samples, and from a sample to its result; both vary from sample to sample.
        A result's error is 2% of its impurity.
    noise, drift : float, default 0.05 and 0.1
        Standard deviations in °C: of a thermometer's noise, and of how far it drifts in 30 days.
    faults : bool, default True
        Whether to add a frozen stretch, an outage, an interpolated stretch and a spike for each ten days,
        and one wrong laboratory result early on. They affect the record, not the control.
    random_state : int or Generator, optional

    Returns
    -------
    PlantHistory

    See Also
    --------
    softsensor.historian.align : Puts tags and samples on one grid, for fitting.

    Examples
    --------
    >>> from softsensor.datasets import make_historian
    >>> make_historian(days=1, every="5min", faults=False, random_state=0)
    PlantHistory(11 tags in 288 rows, 6 laboratory samples, 0 faults)
    """
    column = BinaryColumn() if column is None else column
    if not isinstance(column, BinaryColumn):
        raise InputError(f"column must be a BinaryColumn, not {type(column).__name__}.")
    step, remainder = divmod(duration(every, "every"), MINUTE)
    if remainder or not 1 <= positive(days, "days") <= _LONGEST_DAYS or step > days * _MINUTES_A_DAY / 100:
        raise InputError(
            f"Give every in whole minutes, and days between 1 and {_LONGEST_DAYS} and enough for 100 rows; "
            f"got {every!r} and {days!r}."
        )
    if not (noise >= 0 and drift >= 0 and np.isfinite(noise + drift)):
        raise InputError(f"noise and drift are standard deviations, 0 or more; got {noise!r} and {drift!r}.")
    lab_minutes = (
        duration(lab_every, "lab_every") / MINUTE,
        duration(lab_delay, "lab_delay", allow_zero=True) / MINUTE,
    )
    # Each part draws from its own stream, so that turning one off leaves the others as they were.
    operation, sensing, sampling, failing = np.random.default_rng(random_state).spawn(4)
    truth = _operate(column, round(days * _MINUTES_A_DAY), operation)
    tags = _measure(column, truth.iloc[::step], noise, drift, sensing)
    lab = _analyse(truth, *lab_minutes, sampling)
    rounds = math.ceil(days / 10) if faults else 0
    found = [fault for _ in range(rounds) for fault in _spoil(column, tags, failing)]
    if faults and len(lab):
        sample = lab.index[failing.integers(len(lab) // 3 + 1)]
        lab.loc[sample, "xB"] *= 2.5
        found.append(("xB", "wrong result", sample, sample))
    units = {name: {**column.units, "P": "kPa"}[name] for name in (*tags.columns, *column.outputs)}
    tags.attrs["units"] = lab.attrs["units"] = units
    log = pd.DataFrame(found, columns=["tag", "kind", "start", "end"]).sort_values("start", ignore_index=True)
    return PlantHistory(tags, lab, truth.iloc[::step].copy(), log, dict(units))


def _thermometer(column: BinaryColumn, height: float) -> str:
    return column.measurements[round(height * (column.n_stages - 1))]


def _wander(size: int, minutes: float, random: np.random.Generator) -> Array:
    """Return a smooth random signal that starts at 0, has about unit spread and forgets in ``minutes``."""
    pole = np.exp(-1 / minutes)
    rough = lfilter([np.sqrt(1 - pole**2)], [1, -pole], random.standard_normal(size))
    return _lagged(rough, 10).clip(-2.5, 2.5)


def _moves(size: int, minutes: float, random: np.random.Generator) -> Array:
    """Return a level between -1 and 1 that an operator ramps to a new value every ``minutes`` or so."""
    shift = np.cumsum(random.random(size) < 1 / minutes)
    return _lagged(np.append(0, random.uniform(-1, 1, shift[-1]))[shift], 15)


def _lagged(signal: Array, minutes: float) -> Array:
    pole = np.exp(-1 / minutes)
    return lfilter([1 - pole], [1, -pole], signal)


def _operate(column: BinaryColumn, size: int, random: np.random.Generator) -> pd.DataFrame:
    """Return every signal minute by minute."""
    state, nominal = column.equilibrium()
    causes = np.tile(nominal, (size, 1))
    causes[:, 2] *= 1 + 0.12 * _moves(size, 900, random) + 0.02 * _wander(size, 120, random)
    causes[:, 3] += column.spans["zF"] * (0.4 * _moves(size, 1500, random) + 0.2 * _wander(size, 240, random))
    A, B, C, _ = column.jacobians(state, nominal)
    sensors = [
        len(column.outputs) + column.measurements.index(_thermometer(column, h)) for h in _CONTROLLED.values()
    ]
    reach = 0.08 * abs(np.diff(column.boiling_points)[0])
    setpoints = column.observe(state, nominal)[sensors] + reach * np.column_stack(
        [_moves(size, 700, random) for _ in sensors]
    )

    # Exponential integration about the nominal Jacobian takes the stiff trays in whole-minute steps.
    n = len(state)
    blocks = np.eye(3 * n, k=n)
    blocks[:n, :n] = A
    _, first, second = np.hsplit(expm(blocks)[:n], 3)
    # SIMC settings for a loop that looks like an integrator, from the first minutes of its step response.
    response = sum(np.linalg.matrix_power(expm(A), k) for k in range(4)) @ first @ B[:, :2]
    gain = 4 / (_LOOP_MINUTES * np.diag(C[sensors] @ response))
    states, integral = np.empty((size, n)), np.zeros(2)
    with progress("Simulating", size) as bar:
        for minute, now in enumerate(causes):
            error = setpoints[minute] - column.observe(state, now)[sensors]
            integral += error / (4 * _LOOP_MINUTES)
            now[:2] = nominal[:2] * now[2] / nominal[2] + gain * (error + integral)
            states[minute] = state
            slope = column.derivatives(state, now)
            guess = state + first @ slope
            state = guess + second @ (column.derivatives(guess, now) - slope - A @ (guess - state))
            bar.advance()
    if not all(np.all(flow > 0) for flow in column.flows(states, causes).values()):
        raise InputError(
            "The temperature loops cannot hold this column. Choose one with more stages or reflux."
        )
    index = pd.date_range(_START, periods=size, freq="min", name="time")
    truth = pd.DataFrame(np.hstack([causes, column.observe(states, causes)]), index, column.signals)
    swing = 0.4 * np.sin(2 * np.pi * np.arange(size) / _MINUTES_A_DAY) + 0.5 * _wander(size, 600, random)
    truth[column.measurements] += _KELVIN_PER_KPA * swing[:, None]
    return truth.assign(P=_PRESSURE + swing)


def _measure(
    column: BinaryColumn, truth: pd.DataFrame, noise: float, drift: float, random: np.random.Generator
) -> pd.DataFrame:
    temperatures = truth[list(dict.fromkeys(_thermometer(column, height) for height in _SENSOR_HEIGHTS))]
    flows = truth[["L", "V", "F"]]
    months = (truth.index[1] - truth.index[0]) / pd.Timedelta(days=30)
    walk = np.sqrt(months) * random.standard_normal(temperatures.shape).cumsum(axis=0)
    measured = (
        temperatures + noise * random.standard_normal(temperatures.shape) + drift * walk,
        flows * (1 + _FLOW_NOISE * random.standard_normal(flows.shape)),
        truth["P"] + _PRESSURE_NOISE * random.standard_normal(len(truth)),
    )
    return pd.concat(measured, axis=1)


def _analyse(truth: pd.DataFrame, every: float, delay: float, random: np.random.Generator) -> pd.DataFrame:
    planned = np.arange(every / 2, len(truth), every)
    taken = np.unique(
        (planned + every * random.uniform(-0.1, 0.1, len(planned))).astype(int).clip(max=len(truth) - 1)
    )
    samples = truth.iloc[taken]
    errors = np.exp(_LAB_NOISE * random.standard_normal((2, len(taken))))
    waits = pd.to_timedelta(np.round(delay * random.uniform(0.7, 1.3, len(taken))), unit="min")
    results = {"yD": 1 - (1 - samples["yD"]) * errors[0], "xB": samples["xB"] * errors[1]}
    return pd.DataFrame(results | {"result time": samples.index + waits}).rename_axis("sample time")


def _spoil(column: BinaryColumn, tags: pd.DataFrame, random: np.random.Generator) -> list[tuple[object, ...]]:
    """Put one fault of each kind into the record, and return the tag, kind, start and end of each."""
    controlled = [_thermometer(column, height) for height in _CONTROLLED.values()]
    # A fault in a controlled temperature would have upset the column itself.
    candidates = random.permutation([name for name in tags.columns if name not in controlled])
    hour = max(round(pd.Timedelta(hours=1) / (tags.index[1] - tags.index[0])), 4)
    lengths = {"frozen": 6 * hour, "outage": 2 * hour, "interpolated": 3 * hour, "spike": 1}
    faults: list[tuple[object, ...]] = []
    for name, (kind, length) in zip(map(str, candidates), lengths.items(), strict=False):
        start = int(random.integers(1, len(tags) - length - 1))
        rows, values = tags.index[start : start + length], tags[name].to_numpy()
        tags.loc[rows, name] = {
            "frozen": values[start - 1],
            "outage": np.nan,
            "interpolated": np.linspace(values[start - 1], values[start + length], length + 2)[1:-1],
            "spike": values[start] + 8 * np.nanstd(values),
        }[kind]
        faults.append((name, kind, rows[0], rows[-1]))
    return faults
