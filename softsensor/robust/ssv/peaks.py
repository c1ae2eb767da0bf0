"""μ over a band of frequencies: its peak, the robust stability margin and the worst-case gain."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from softsensor.core.arrays import Array
from softsensor.core.display.plotting import panels
from softsensor.core.errors import InputError, ModelWarning
from softsensor.core.lti.system import LinearSystem
from softsensor.robust.ssv.blocks import Block, Structure
from softsensor.robust.ssv.bounds import DEFAULT_TOLERANCE, MuBounds, check_tolerance, mu
from softsensor.robust.ssv.skewed import GainBounds, skewed_mu, uncertainty_of
from softsensor.robust.ssv.spikes import find_spike
from softsensor.robust.ssv.sweep import Sweep, is_system
from softsensor.robust.ssv.whole_axis import widened

if TYPE_CHECKING:
    import control
    from matplotlib.figure import Figure

Response: TypeAlias = "LinearSystem | control.LTI | Callable[[Array], Array]"


@dataclass(frozen=True, eq=False)
class MuPeak:
    """The highest point of the upper bound on μ within a band.

    Attributes
    ----------
    peak : float
        The largest upper bound.
    frequency : float
        Where it lies, in radians per time unit.
    stable : bool or None
        Whether the nominal system is stable, or None if its poles are unknown. Unless it is, the peak
        says nothing about robustness.
    frequencies, curve : ndarray of shape (points,)
        The sorted grid, with the points that the search added, and the upper bound at each.
    bounds : MuBounds
        The scalings at the peak, and on request the lower bound and the perturbation there.
    """

    peak: float
    frequency: float
    stable: bool | None
    frequencies: Array = field(repr=False)
    curve: Array = field(repr=False)
    bounds: MuBounds = field(repr=False)

    def plot(self) -> "Figure":
        """Draw the upper bound on μ against frequency."""
        return _plot(self.frequencies, self.curve, "μ, upper bound")


@dataclass(frozen=True, eq=False)
class StabilityMargin:
    """How many times the stated uncertainty a loop withstands.

    Attributes
    ----------
    guaranteed : float
        No Δ of smaller norm puts a pole on the stability boundary within ``band``. Above 1, the loop is
        robustly stable.
    destabilizing : float
        The norm of ``perturbation``, so the true margin is at most this. Infinite if none was found.
    frequency : float
        Where ``perturbation`` puts a pole on the stability boundary, in radians per time unit.
    perturbation : ndarray of shape (n, m)
        The value at that frequency of the smallest destabilising Δ found; zero if none was.
    band : tuple of float
        The frequencies that ``guaranteed`` covers: all of them for a system. A function is followed down
        to zero, and up to where it has rolled off.
    assumes : str
        What ``guaranteed`` takes on trust, in words; empty if nothing.
    """

    guaranteed: float
    destabilizing: float
    frequency: float
    perturbation: Array = field(repr=False)
    band: tuple[float, float] = (0.0, np.inf)
    assumes: str = ""


@dataclass(frozen=True, eq=False)
class GainPeak:
    """The highest point of the upper bound on the worst-case gain within a band.

    Attributes
    ----------
    peak : float
        The largest upper bound; infinite unless the loop is shown to be robustly stable.
    frequency : float
        Where it lies, in radians per time unit.
    frequencies, curve : ndarray of shape (points,)
        The sorted grid, with the points that the search added, and the upper bound at each.
    bounds : GainBounds
        The proof at the peak, and on request the lower bound and the uncertainty that attains it.
    """

    peak: float
    frequency: float
    frequencies: Array = field(repr=False)
    curve: Array = field(repr=False)
    bounds: GainBounds = field(repr=False)

    def plot(self) -> "Figure":
        """Draw the upper bound on the worst-case gain against frequency."""
        return _plot(self.frequencies, self.curve, "worst-case gain, upper bound")


def _plot(frequencies: Array, curve: Array, label: str) -> "Figure":
    figure, (axes,) = panels()
    axes.semilogx(frequencies[frequencies > 0], curve[frequencies > 0])
    axes.set(xlabel="frequency, radians per time unit", ylabel=label, ylim=(0, None))
    return figure


def mu_peak(
    response: Response,
    blocks: Iterable[Block],
    frequencies: ArrayLike | None = None,
    *,
    poles: ArrayLike | None = None,
    lower: bool = False,
    tol: float = DEFAULT_TOLERANCE,
) -> MuPeak:
    """Find the peak of μ within a band, between the points of the grid as well as on them.

    Parameters
    ----------
    response : python-control system, LinearSystem or callable
        The system M, continuous or discrete, or a function from k frequencies to a (k, m, n) array.
    blocks : list of FullBlock, ScalarBlock and RealBlock
        As for `mu`.
    frequencies : array_like, optional
        A starting grid in radians per time unit; the search stays between its ends. For a system it may be
        left out, and then runs from zero to far beyond the fastest pole, or to the Nyquist frequency.
    poles : array_like, optional
        The continuous-time poles of a callable response, so that no resonance is missed.
    lower : bool, default False
        Whether to search for a lower bound and its perturbation at the peak.
    tol : float, default 1e-7
        The relative accuracy of the peak.

    Returns
    -------
    MuPeak

    See Also
    --------
    stability_margin : How many times the stated uncertainty a loop survives.
    mu : The bounds for a matrix.

    Examples
    --------
    A resonance with a damping ratio of 0.05 peaks at 10.01:

    >>> from softsensor.robust import FullBlock, mu_peak
    >>> def resonance(w):
    ...     return 1 / (1 - w**2 + 0.1j * w)[:, None, None]
    >>> round(mu_peak(resonance, [FullBlock(1, 1)], [0.1, 0.5, 2, 10]).peak, 2)
    10.01
    """
    return _peak(Sweep.of(response, Structure.of(blocks), frequencies, poles), lower, check_tolerance(tol))


def _peak(sweep: Sweep, lower: bool, tol: float) -> MuPeak:
    blocks = sweep.structure.blocks
    grid, curve = sweep.refine(lambda M: mu(M, blocks, tol=tol).upper, tol)
    spike = find_spike(sweep, grid, curve.max(), lower) if sweep.structure.real.any() else None
    if spike is None:
        frequency = float(grid[np.argmax(curve)])
        bounds = mu(sweep.at(np.array([frequency]))[0], blocks, lower, tol=tol)
    else:
        frequency, bounds = spike
        grid, kept = np.unique(np.append(frequency, grid), return_index=True)
        curve = np.append(bounds.upper, curve)[kept]
    return MuPeak(float(curve.max()), frequency, sweep.stable, grid, curve, bounds)


def stability_margin(
    response: Response,
    blocks: Iterable[Block],
    frequencies: ArrayLike | None = None,
    *,
    poles: ArrayLike | None = None,
    tol: float = DEFAULT_TOLERANCE,
) -> StabilityMargin:
    """Bound the norm of the smallest Δ that destabilises the loop ``u = Δy`` around a stable ``y = Mu``.

    The arguments are those of `mu_peak`, with the uncertainty blocks alone. A pole may cross at any
    frequency, and with real blocks often does so at exactly zero, so ``frequencies`` is only a starting
    grid here: the search goes beyond both its ends. A function that cannot be followed there draws a
    `ModelWarning`, and one without ``poles`` is taken to be stable.

    Returns
    -------
    StabilityMargin

    See Also
    --------
    mu_peak : The peak of μ within a band.
    worst_case_gain : The worst performance at the stated uncertainty.

    Examples
    --------
    A real gain around ``1 / (s + 2)`` puts a pole at the origin when it reaches 2:

    >>> from softsensor.robust import RealBlock, stability_margin
    >>> margin = stability_margin(lambda w: 1 / (1j * w[:, None, None] + 2), [RealBlock()], [0.1, 10])
    >>> round(margin.guaranteed, 3), margin.frequency
    (2.0, 0.0)
    """
    structure, tol = Structure.of(blocks), check_tolerance(tol)
    sweep = Sweep.of(response, structure, frequencies, poles)
    if sweep.stable is False:
        raise _unstable(sweep, "stability margin")
    gaps: list[str] = []
    if is_system(response):
        whole = Sweep.of(response, structure, None, None)
        sweep, band = replace(whole, grid=np.union1d(whole.grid, sweep.grid)), (0.0, np.inf)
    else:
        sweep, gaps = widened(sweep)
        band = (float(sweep.grid[0]), float(sweep.grid[-1]))
    if gaps:
        message = f"The margin does not cover {' or '.join(gaps)}. Give the response as a system instead."
        warnings.warn(message, ModelWarning, stacklevel=2)
    assumed = [f"no pole crosses at {gap}" for gap in gaps]
    assumed += ["the nominal loop is stable"] * (sweep.stable is None)
    peak = _peak(sweep, True, tol)
    candidates = [(peak.frequency, peak.bounds)]
    if sweep.at_infinity is not None:
        candidates.append((np.inf, mu(sweep.at_infinity, structure.blocks, True, tol=tol)))
    higher = peak.frequencies[peak.curve > np.asarray(peak.bounds.lower) * (1 + 1e-3)]
    if len(higher):  # Where the bounds part, μ itself may well peak elsewhere.
        others = higher[:: 1 + len(higher) // 40]
        frequency = float(others[np.asarray(mu(sweep.at(others), structure.blocks, True).lower).argmax()])
        candidates.append((frequency, mu(sweep.at(np.array([frequency]))[0], structure.blocks, True)))
    frequency, worst = max(candidates, key=lambda candidate: float(np.asarray(candidate[1].lower)))
    with np.errstate(divide="ignore"):
        guaranteed, destabilizing = 1 / np.array([max(b.upper for _, b in candidates), worst.lower])
    perturbation, assumes = np.asarray(worst.perturbation), "; ".join(assumed)
    return StabilityMargin(float(guaranteed), float(destabilizing), frequency, perturbation, band, assumes)


def worst_case_gain(
    response: Response,
    blocks: Iterable[Block],
    frequencies: ArrayLike | None = None,
    *,
    poles: ArrayLike | None = None,
    lower: bool = False,
    tol: float = DEFAULT_TOLERANCE,
) -> GainPeak:
    """Find the peak of `skewed_mu` within a band: the largest H∞ norm that the stated uncertainty allows.

    The arguments are those of `mu_peak`; the last block is the performance block. Poles on the stability
    boundary, such as a weight's integrator, are allowed if ``frequencies`` leaves them out.

    Returns
    -------
    GainPeak

    See Also
    --------
    skewed_mu : The bounds for a matrix.
    stability_margin : Stability alone.

    Examples
    --------
    A lag ``1 / (s + 1 - 0.5 δ)`` has a gain of 2 at worst:

    >>> import numpy as np
    >>> from softsensor.robust import FullBlock, RealBlock, worst_case_gain
    >>> def lag(w):
    ...     return np.array([[0.5, 1], [0.5, 1]]) / (1j * w[:, None, None] + 1)
    >>> round(worst_case_gain(lag, [RealBlock(), FullBlock(1, 1)], [0, 1], tol=1e-4).peak, 2)
    2.0
    """
    structure, tol = Structure.of(blocks), check_tolerance(tol)
    uncertainty = uncertainty_of(structure)
    sweep = Sweep.of(response, structure, frequencies, poles)
    if sweep.diverges:
        raise _unstable(sweep, "worst-case gain")

    # The gain rises steeply where the loop comes closest to instability, so the search must pass there.
    m, n = uncertainty.shape
    inner = replace(sweep, evaluate=lambda omega: sweep.at(omega)[:, :m, :n], structure=uncertainty)
    critical = _peak(inner, lower, tol)
    seeded = replace(sweep, grid=np.union1d(sweep.grid, critical.frequency))
    grid, curve = seeded.refine(lambda M: skewed_mu(M, structure.blocks, tol=tol).upper, tol)
    frequency = critical.frequency if critical.peak >= 1 else float(grid[np.argmax(curve)])
    bounds = skewed_mu(sweep.at(np.array([frequency]))[0], structure.blocks, lower, tol=tol)
    if critical.peak >= 1:  # This may be a spike, which the matrix at one frequency does not show.
        curve[grid == frequency], bounds = np.inf, replace(bounds, upper=np.array(np.inf)[()])
    return GainPeak(float(curve.max()), frequency, grid, curve, bounds)


def _unstable(sweep: Sweep, quantity: str) -> InputError:
    pole = sweep.poles[np.argmax(sweep.poles.real)]
    return InputError(
        f"The nominal system is not stable (it has a pole at s = {pole:.3g}), so it has no {quantity}. "
        "Close the nominal loop with a stabilising controller first, and remove any poles that cancel."
    )
