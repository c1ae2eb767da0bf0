"""The three μ tests of an estimator, its offset and noise gain, and what drives each peak."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import ModelWarning
from softsensor.core.lti.system import LinearSystem
from softsensor.core.text import number
from softsensor.plants.modes import continuous_poles
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.loop.linearization import Linearized
from softsensor.robust.loop.settings import STEADY_BELOW
from softsensor.robust.loop.stability import closed_loop_poles, decays
from softsensor.robust.ssv.bounds import mu
from softsensor.robust.ssv.peaks import MuPeak, mu_peak

TESTS = ("nominal_estimation", "robust_estimation", "robust_control")
_TOLERANCE = 1e-5
_POINTS_PER_DECADE = 20
_MOST_RESONANCES = 40


@dataclass(frozen=True, eq=False)
class LoopAnalysis:
    """How an estimator fares in a loop. A test is passed if its peak is below 1.

    The tests are ``"nominal_estimation"`` and ``"robust_estimation"``, the weighted estimation error
    without and with uncertainty while the true outputs are fed back, and ``"robust_control"``, the
    weighted control error with uncertainty while the estimates are fed back.

    Attributes
    ----------
    stable : bool
        Whether the nominal loop is stable with the estimates fed back.
    peaks, peak_frequencies : dict
        For each test, the highest upper bound on μ within ``band``, and where it lies. They are
        infinite and NaN if the test's nominal loop is unstable.
    curves : DataFrame
        μ against frequency, a column for each test; infinite for an unstable one.
    drivers : DataFrame
        The share of each test's peak (columns) that each uncertainty and signal (rows) accounts for.
    offset : DataFrame
        Output minus estimate at steady state, in engineering units, with the true outputs fed back:
        a row for each output, and a column for each setpoint and disturbance at its stated size.
    control_offset : DataFrame
        Likewise output minus setpoint, with the estimates fed back. Each is NaN if its loop is unstable.
    bias : Series
        Output minus estimate at the operating point itself, which no other figure includes.
    noise_gain : Series
        For each estimate, its amplitude per unit of independent noise on every sensor, at the worst
        frequency of the band. For a static estimator, the norm of its row of gains.
    band : tuple of float
        The frequencies judged, in radians per time unit.
    sample_time : float or None
        That of the loop, if it is digital.
    linearized : bool
        Whether the estimator is nonlinear, so that all this holds only near the operating point.
    """

    stable: bool
    peaks: Mapping[str, float]
    peak_frequencies: Mapping[str, float]
    curves: pd.DataFrame = field(repr=False)
    drivers: pd.DataFrame = field(repr=False)
    offset: pd.DataFrame = field(repr=False)
    control_offset: pd.DataFrame = field(repr=False)
    bias: pd.Series = field(repr=False)
    noise_gain: pd.Series = field(repr=False)
    band: tuple[float, float]
    sample_time: float | None
    linearized: bool

    def __str__(self) -> str:
        state = "Stable" if self.stable else "UNSTABLE"
        lines = [f"{state} on the estimates. Peak μ over frequencies {self.band[0]:g} to {self.band[1]:g}:"]
        for test, peak in self.peaks.items():
            shares = self.drivers[test]
            outcome = "unstable" if np.isinf(peak) else number(peak)
            if shares.max() > 0:
                where = number(self.peak_frequencies[test], 2)
                outcome += f" at {where}; {shares.idxmax()} drives {shares.max():.0%}"
            lines.append(f"  {test:<20}{outcome}")
        return "\n".join(lines)


def analyze(loop: Interconnection, estimator: Linearized) -> LoopAnalysis:
    """Run the three tests."""
    poles = {on_estimate: closed_loop_poles(loop, on_estimate) for on_estimate in (False, True)}
    stable = {on_estimate: decays(each, loop) for on_estimate, each in poles.items()}
    grid = loop.grid(_POINTS_PER_DECADE)
    found = {
        test: peak_of(loop, test, poles[test == "robust_control"])
        for test in TESTS
        if stable[test == "robust_control"]
    }
    if stable[True] and found["robust_control"].peak < 1:
        _warn_if_fragile_above_band(loop)
    shown = np.union1d(grid, [peak.frequency for peak in found.values()])
    curves = {test: _curve(loop, test, found[test], shown) if test in found else np.inf for test in TESTS}
    drivers = {test: _drivers(loop, test, found[test]) if test in found else np.nan for test in TESTS}
    plant, system = loop.terms.plant, loop.estimator
    estimated = list(system.outputs)
    sensors = [name in plant.measurements for name in system.inputs]
    noise_gain = np.linalg.norm(system.frequency_response(grid)[..., sensors], axis=2).max(axis=0)
    return LoopAnalysis(
        stable=stable[True],
        peaks={test: found[test].peak if test in found else np.inf for test in TESTS},
        peak_frequencies={test: found[test].frequency if test in found else np.nan for test in TESTS},
        curves=pd.DataFrame(curves, index=pd.Index(shown, name="frequency")),
        drivers=pd.DataFrame(drivers, index=pd.Index(loop.labels, name="source")),
        offset=_offset(loop, poles[False], False).loc[estimated],
        control_offset=_offset(loop, poles[True], True).loc[list(loop.controller.inputs)],
        bias=plant.operating_point[estimated] - estimator.value,
        noise_gain=pd.Series(noise_gain, index=estimated),
        band=loop.band,
        sample_time=loop.sample_time,
        linearized=estimator.function is not None,
    )


def peak_of(loop: Interconnection, test: str, poles: Array) -> MuPeak:
    """Return the peak of one test, given the poles of its stable loop."""
    weights = [each for each in vars(loop.terms).values() if isinstance(each, LinearSystem)]
    poles = np.concatenate([poles, *(continuous_poles(each) for each in weights)])
    grid = loop.grid(_POINTS_PER_DECADE)
    if loop.terms.to_steady_state:
        rates = np.abs(poles)
        grid = np.union1d(
            grid, min(grid[0], STEADY_BELOW * rates[rates > 1e-6 * grid[0]].min(initial=np.inf))
        )
    ringing = poles[(poles.imag > np.abs(poles.real)) & (poles.imag < loop.band[1])]
    # A long impulse response has a pole for each lag; only the sharpest can hide a peak.
    sharpest = ringing[np.argsort(np.abs(ringing.real))[:_MOST_RESONANCES]]
    return mu_peak(partial(loop.matrix, test), loop.blocks(test), grid, poles=sharpest, tol=_TOLERANCE)


def _warn_if_fragile_above_band(loop: Interconnection) -> None:
    """A pass must not rest on a band that stops short of where the uncertainty can destabilise."""
    count, grid = loop.n_uncertain, loop.above_band(4)
    if not count:
        return
    M = loop.closed(grid, True).uncertain[..., :count]
    # The spectral radius of the magnitudes bounds μ, and usually settles it at no cost.
    if np.abs(np.linalg.eigvals(np.abs(M))).max() <= 1:
        return
    values = mu(M, loop.blocks("robust_control")[:count], tol=1e-2).upper
    if values.max() > 1:
        warnings.warn(
            f"Robust control passes within the band, but μ for robust stability is {number(values.max())} at "
            f"frequency {number(grid[np.argmax(values)], 2)}, above it. Widen the band.",
            ModelWarning,
            stacklevel=4,
        )


def _curve(loop: Interconnection, test: str, peak: MuPeak, frequencies: Array) -> Array:
    values = np.interp(frequencies, peak.frequencies, peak.curve)
    fresh = ~np.isin(frequencies, peak.frequencies)
    if fresh.any():
        values[fresh] = mu(loop.matrix(test, frequencies[fresh]), loop.blocks(test), tol=_TOLERANCE).upper
    return np.minimum(values, peak.peak)


def _drivers(loop: Interconnection, test: str, peak: MuPeak) -> Array:
    """Return the energy of each channel in the worst direction: the slope of log μ in its log size."""
    shares = np.zeros(len(loop.labels))
    if peak.peak > 0:
        scaled = peak.bounds.scale(loop.matrix(test, np.array([peak.frequency]))[0])
        _, values, directions = np.linalg.svd(scaled, full_matrices=False)
        tied = values > (1 - 1e-4) * values[0]
        shares[-scaled.shape[1] :] = (np.abs(directions[tied]) ** 2).mean(axis=0)
    return shares


def _offset(loop: Interconnection, poles: Array, on_estimate: bool) -> pd.DataFrame:
    scales = loop.terms.scales
    table = pd.DataFrame(np.nan, index=scales.index, columns=loop.labels[loop.lasting])
    if decays(poles, loop):
        signals = loop.closed(loop.near_zero(poles), on_estimate)
        errors = (signals.control_error if on_estimate else signals.estimation_error)[0, :, loop.lasting].real
        table[:] = np.where(np.abs(errors) > 1e-9 * scales.to_numpy()[:, None], errors, 0.0)
    return table
