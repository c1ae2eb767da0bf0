"""The three μ tests of an estimator, its offset and noise gain, and what drives each peak."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.display.plotting import literal, panels
from softsensor.core.display.text import counted, joined, number, printable
from softsensor.core.errors import ModelWarning
from softsensor.core.lti.system import LinearSystem
from softsensor.plants.modes import continuous_poles
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.loop.linearization import Linearized
from softsensor.robust.loop.margin import Margin, describe, margin_of
from softsensor.robust.loop.stability import closed_loop_poles, decays
from softsensor.robust.ssv.blocks import adjoint
from softsensor.robust.ssv.bounds import mu
from softsensor.robust.ssv.peaks import MuPeak, mu_peak

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TESTS = ("nominal_estimation", "robust_estimation", "robust_control")
_TOLERANCE = 1e-5
_POINTS_PER_DECADE = 20
# Real blocks cost ten times as much, and their search also bounds μ between the points, to 0.1%.
_REAL_TOLERANCE, _REAL_POINTS_PER_DECADE = 1e-3, 12


@dataclass(frozen=True, eq=False, repr=False)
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
        infinite and NaN if the test's nominal loop is unstable. If the plant's errors can destabilise
        the loop outside the band, the peak of ``"robust_control"`` is that of robust stability there.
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
    stability_margin : float
        How many times all the stated uncertainty the loop surely survives, at any frequency, with the
        estimates fed back. It is 0 if the nominal loop is unstable, and infinite with no uncertainty.
    worst_combination : str
        A sentence that names the errors that bring the loop nearest to instability; empty if none can.
    worst_errors : Series
        The values of the plant's uncertain parameters in that combination, for ``plant.perturbed``.
        ±1 is the stated error.
    caveats : tuple of str
        What the figures do not cover. A pass holds only with these.

    See Also
    --------
    EstimatorLoop.analyze : Returns it, and has an example.
    """

    stable: bool
    peaks: Mapping[str, float]
    peak_frequencies: Mapping[str, float]
    curves: pd.DataFrame
    drivers: pd.DataFrame
    offset: pd.DataFrame
    control_offset: pd.DataFrame
    bias: pd.Series
    noise_gain: pd.Series
    band: tuple[float, float]
    sample_time: float | None
    linearized: bool

    stability_margin: float = np.nan
    worst_combination: str = ""
    worst_errors: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    caveats: tuple[str, ...] = ()
    time_unit: str = "min"

    @property
    def passes(self) -> bool:
        """Whether the loop meets robust performance, and is robustly stable at every frequency."""
        return self.stable and self.peaks["robust_control"] < 1 and not self.stability_margin <= 1

    def plot(self) -> "Figure":
        """Draw μ against frequency for each test, and return the matplotlib figure."""
        figure, (axes,) = panels()
        for test, curve in self.curves.items():
            axes.loglog(curve.where(curve > 0), label=f"{test.replace('_', ' ')}: {self._outcome(test)}")
        axes.axhline(1, color="black", linewidth=0.8)
        axes.set(xlabel=f"Frequency (rad/{literal(self.time_unit)})", ylabel="μ", xlim=self.band)
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-2))
        axes.legend()
        return figure

    def _outcome(self, test: str) -> str:
        peak = self.peaks[test]
        return number(peak) if np.isfinite(peak) else "does not apply" if self.stable else "unstable"

    def __repr__(self) -> str:
        state = "passes" if self.passes else "is stable but does not pass" if self.stable else "is UNSTABLE"
        band = f"{number(self.band[0], 2)} to {number(self.band[1], 2)} rad/{self.time_unit}"
        lines = [f"The loop on the estimates {state}. Peak μ from {band}:"]
        for test in self.peaks:
            shares, outcome = self.drivers[test], self._outcome(test)
            if shares.max() > 0:
                where = number(self.peak_frequencies[test], 2)
                outcome += f" at {where}; {shares.idxmax()} drives {shares.max():.0%}"
            lines.append(f"  {test:<20}{outcome}")
        if self.stable and np.isinf(self.peaks["nominal_estimation"]):
            lines.append(
                "The estimation tests feed back the true outputs, on which this controller is unstable. "
                "That does not affect the verdict."
            )
        if self.stable and np.isfinite(self.stability_margin):
            lines.append(f"Stable for up to {number(self.stability_margin)} times the stated uncertainty.")
        if self.worst_combination and self.worst_errors.any():
            lines.append(self.worst_combination)
        return "\n".join(map(printable, [*lines, *self.caveats]))


def analyze(loop: Interconnection, estimator: Linearized) -> LoopAnalysis:
    """Run the three tests, and find the stability margin."""
    poles = {on_estimate: closed_loop_poles(loop, on_estimate) for on_estimate in (False, True)}
    stable = {on_estimate: decays(each, loop) for on_estimate, each in poles.items()}
    found = {
        test: peak_of(loop, test, poles[test == "robust_control"])
        for test in TESTS
        if stable[test == "robust_control"]
    }
    peaks = {test: found[test].peak if test in found else np.inf for test in TESTS}
    where = {test: found[test].frequency if test in found else np.nan for test in TESTS}
    margin = margin_of(loop, poles[True]) if stable[True] else Margin(0.0)
    if peaks["robust_control"] < 1 and margin.guaranteed <= 1:
        _warn_of_instability_outside_band(margin)
        if loop.errors.names or loop.updates or loop.settings.to_steady_state:
            peaks["robust_control"] = 1 / max(margin.guaranteed, 1e-300)
            where["robust_control"] = margin.frequency
    grid = loop.grid(_density(loop))
    shown = np.union1d(grid, [[peak.frequencies[0], peak.frequency] for peak in found.values()])
    if not loop.errors.real:
        shown = np.unique(np.concatenate([shown, *loop.ripples(grid)]))
    curves = {test: _curve(loop, test, found[test], shown) if test in found else np.inf for test in TESTS}
    drivers = {test: _drivers(loop, test, found[test]) if test in found else np.nan for test in TESTS}
    shares = pd.DataFrame(drivers, index=pd.Index(loop.labels, name="source"))
    plant, system = loop.settings.plant, loop.estimator
    estimated = list(system.outputs)
    sensors = [name in plant.measurements for name in system.inputs]
    noise_gain = np.linalg.norm(system.frequency_response(grid)[..., sensors], axis=2).max(axis=0)
    return LoopAnalysis(
        stable=stable[True],
        peaks=peaks,
        peak_frequencies=where,
        curves=pd.DataFrame(curves, index=pd.Index(shown, name="frequency")),
        drivers=shares.groupby(level=0, sort=False).sum(min_count=1),
        offset=_offset(loop, poles[False], False).loc[estimated],
        control_offset=_offset(loop, poles[True], True).loc[list(loop.controller.inputs)],
        bias=(plant.operating_point[estimated] - estimator.value) * ~np.isin(estimated, list(loop.updates)),
        noise_gain=pd.Series(noise_gain, index=estimated),
        band=(float(shown[0]), loop.band[1]),
        sample_time=loop.sample_time,
        linearized=estimator.function is not None,
        stability_margin=margin.guaranteed,
        worst_combination=describe(margin, loop),
        worst_errors=pd.Series(
            {p.name: margin.errors.get(p.name, 0.0) for p in plant.uncertainty}, dtype=float
        ),
        caveats=tuple(_caveats(loop, estimator)) if stable[True] else (),
        time_unit=plant.time_unit,
    )


def peak_of(loop: Interconnection, test: str, poles: Array, tol: float = _TOLERANCE) -> MuPeak:
    """Return the peak of one test, given the poles of its stable loop."""
    weights = [each for each in vars(loop.settings).values() if isinstance(each, LinearSystem)]
    poles = np.concatenate([poles, *(continuous_poles(each) for each in weights)])
    matrices, blocks = partial(loop.matrix, test), loop.blocks(test)
    grid = loop.grid(_density(loop), poles if loop.settings.to_steady_state else None)
    grid = loop.with_ripples(grid, matrices, blocks)
    return mu_peak(
        matrices,
        blocks,
        grid,
        poles=loop.resonances(poles, loop.band[1]),
        tol=max(tol, _REAL_TOLERANCE * bool(loop.errors.real)),
    )


def _density(loop: Interconnection) -> int:
    return _REAL_POINTS_PER_DECADE if loop.errors.real else _POINTS_PER_DECADE


def _warn_of_instability_outside_band(margin: Margin) -> None:
    """A pass must not rest on a band that stops short of where the uncertainty can destabilise."""
    warnings.warn(
        f"Robust control is met within the band, but at frequency {number(margin.frequency, 2)} the loop "
        f"surely survives only {number(margin.guaranteed)} times its uncertainty. Widen the band, or retune.",
        ModelWarning,
        stacklevel=4,
    )


def _caveats(loop: Interconnection, estimator: Linearized) -> Iterator[str]:
    plant, moved = loop.settings.plant, list(loop.controller.outputs)
    stated = plant.gain_errors()[moved].any(axis=1)
    trusted = [name for name in loop.sensors if not stated[name] and name not in loop.channels["gain of"]]
    if trusted:
        which = "the measurements" if trusted == loop.sensors else joined(trusted, 4)
        yield (
            f"No error in the gains to {which} was considered. State the plant's gain errors, or "
            "sensor_uncertainty, before relying on a pass."
        )
    if covered := {part.name for part in loop.errors.covered}:
        yield (
            f"Complex blocks cover the smaller errors, of {counted(len(covered), 'parameter')}, so the peaks "
            "and the margin err on the safe side."
        )
    if estimator.function is not None:
        yield "The estimator is nonlinear, and is judged by its slopes at the operating point."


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
        twist = 1j * peak.bounds.G @ scaled
        squares, directions = np.linalg.eigh(adjoint(scaled) @ scaled + twist + adjoint(twist))
        tied = squares >= squares[-1] - 2e-4 * abs(squares[-1])
        shares[-scaled.shape[1] :] = (np.abs(directions[:, tied]) ** 2).mean(axis=1)
    return shares


def _offset(loop: Interconnection, poles: Array, on_estimate: bool) -> pd.DataFrame:
    scales = loop.settings.scales
    table = pd.DataFrame(np.nan, index=scales.index, columns=loop.labels[loop.lasting])
    if decays(poles, loop):
        signals = loop.closed(loop.near_zero(poles), on_estimate)
        errors = (signals.control_error if on_estimate else signals.estimation_error)[0, :, loop.lasting].real
        table[:] = np.where(np.abs(errors) > 1e-9 * scales.to_numpy()[:, None], errors, 0.0)
    return table
