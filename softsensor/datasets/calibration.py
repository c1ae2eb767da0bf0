"""Steady-state calibration sets from a plant model."""

from collections.abc import Mapping
from itertools import product
from typing import Literal

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array, finite, whole_number
from softsensor.core.errors import InputError
from softsensor.core.names import listing, per_name, positions
from softsensor.plants import LinearPlant, NonlinearPlant
from softsensor.plants.controllability import controllability

Design = Literal["factorial", "space-filling", "random"]
Span = float | tuple[float, float]

_MOST_FACTORIAL_RUNS = 2**16


def make_calibration_set(
    plant: LinearPlant | NonlinearPlant,
    design: Design = "factorial",
    *,
    n_runs: int | None = None,
    spans: Mapping[str, Span] | None = None,
    levels: int = 2,
    open_loop: bool = False,
    noise: float | Mapping[str, float] = 0.0,
    random_state: int | np.random.Generator | np.random.RandomState | None = None,
) -> pd.DataFrame:
    """Return steady-state runs of a plant, for fitting or scoring estimators.

    The design specifies the outputs and lets the inputs follow, as a controller would. That excites
    the weak directions of an ill-conditioned plant, which steps in the inputs miss.

    Parameters
    ----------
    plant : LinearPlant or NonlinearPlant
    design : {"factorial", "space-filling", "random"}, default "factorial"
        Every combination of ``levels`` values, an optimised Latin hypercube, or uniform draws.
    n_runs : int, optional
        32 by default. A factorial has a size of its own, and is repeated if this is a multiple of it.
    spans : mapping, optional
        The signals to vary, each with a half-range around the operating point or a pair
        ``(low, high)``, in engineering units. By default the plant's ``spans`` (column A: yD and xB
        ± 0.005, zF ± 0.1, F ± 0.2), or if it has none ± 1 in the outputs and disturbances, with
        any spare inputs moved to a like effect.
    levels : int, default 2
        Of each signal in a factorial.
    open_loop : bool, default False
        Vary the inputs instead of the outputs, as in a step test: by default inputs and disturbances
        move only so far that the outputs stay within their spans.
    noise : float or mapping, default 0
        Standard deviation of the Gaussian noise added to every measurement, or to the named signals.
    random_state : int, Generator or None
        Seeds the design and the noise.

    Returns
    -------
    DataFrame of shape (runs, signals)
        Inputs, disturbances, outputs and measurements.

    See Also
    --------
    make_historian : Weeks of operation instead of steady runs.

    References
    ----------
    Mejdell and Skogestad, Estimators for ill-conditioned plants: high-purity distillation.

    Examples
    --------
    >>> from softsensor.datasets import make_calibration_set
    >>> from softsensor.plants import BinaryColumn
    >>> runs = make_calibration_set(BinaryColumn(), noise=0.1, random_state=0)
    >>> len(runs), sorted(runs["xB"].round(3).unique().tolist())
    (16, [0.005, 0.015])
    """
    if not isinstance(plant, LinearPlant | NonlinearPlant):
        raise InputError(f"plant must be a LinearPlant or a column such as BinaryColumn(), not {plant!r}.")
    if spans is not None and not hasattr(spans, "items"):
        raise InputError(f"spans must give each signal's range, as {{name: half-range}}, not {spans!r}.")
    rng = _generator(random_state)
    if spans is None:
        spans = _step_sizes(plant) if open_loop else _default_spans(plant)
    elif open_loop and (held := [name for name in plant.outputs + plant.measurements if name in spans]):
        raise InputError(f"An open-loop design cannot specify {listing(held)}; give spans for the inputs.")
    spans = dict(spans.items())
    if not spans:
        raise InputError("spans is empty; name at least one signal to vary.")
    positions(spans, plant.signals)
    low, high = np.array([_limits(plant, name, span) for name, span in spans.items()]).T
    points = low + (high - low) * _unit_design(design, len(spans), n_runs, levels, rng)
    cases = dict(zip(spans, points.T, strict=True))
    if open_loop:
        cases |= {name: plant.steady_state()[name].to_numpy() for name in plant.inputs if name not in cases}
    runs = plant.steady_state(**cases)
    noisy = plant.signals if hasattr(noise, "items") else plant.measurements
    deviation = per_name(noise, noisy, "noise", default=0.0)
    if (deviation < 0).any():
        raise InputError("noise is a standard deviation, so it cannot be negative.")
    errors = pd.DataFrame(deviation * rng.standard_normal((len(runs), len(noisy))), columns=noisy)
    return runs + errors.reindex(columns=runs.columns, fill_value=0.0)


def _generator(state: int | np.random.Generator | np.random.RandomState | None) -> np.random.Generator:
    seed = int(state.randint(2**31 - 1)) if isinstance(state, np.random.RandomState) else state
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"random_state must be a whole number of 0 or more, not {state!r}.") from None


def covering_spans(
    plant: LinearPlant, outputs: Mapping[str, float], disturbances: Mapping[str, float]
) -> dict[str, float]:
    """Return spans that show every steady direction of a plant, from the sizes of its signals.

    The outputs that can be held are specified. Each input that this leaves spare moves as far as
    takes some output through its size.
    """
    able = controllability(plant)
    moves = zip(plant.inputs, able.steps(outputs[name] for name in plant.outputs), strict=True)
    steps = {name: float(f"{step:.2g}") for name, step in moves if name not in able.inputs}
    return {**{name: outputs[name] for name in able.outputs}, **steps, **disturbances}


def _default_spans(plant: LinearPlant | NonlinearPlant) -> dict[str, float]:
    if plant.spans:
        return dict(plant.spans)
    linear = plant if isinstance(plant, LinearPlant) else plant.linearize()
    return covering_spans(linear, dict.fromkeys(plant.outputs, 1.0), dict.fromkeys(plant.disturbances, 1.0))


def _step_sizes(plant: LinearPlant | NonlinearPlant) -> dict[str, float]:
    linear = plant if isinstance(plant, LinearPlant) else plant.linearize()
    spans = _default_spans(linear)
    held = [name for name in spans if name in linear.system.outputs]
    if not held:
        return spans
    causes = linear.inputs + [name for name in linear.disturbances if name in spans]
    effect = np.abs(linear.gain(held, causes).to_numpy()) / np.array([[spans[name]] for name in held])
    with np.errstate(divide="ignore"):
        steps = 1 / (len(causes) * effect.max(axis=0))
    sizes = {name: min(step, spans.get(name, np.inf)) for name, step in zip(causes, steps, strict=True)}
    return {name: size for name, size in sizes.items() if np.isfinite(size)}


def _limits(plant: LinearPlant | NonlinearPlant, name: str, span: Span) -> Array:
    values = finite(span, f"The span of {name}")
    if values.ndim == 0 and values > 0:
        return plant.steady_state()[name].iloc[0] + np.array([-values, values])
    if values.shape == (2,) and values[0] <= values[1]:
        return values
    raise InputError(f"The span of {name} must be a half-range above zero or (low, high), not {span!r}.")


def _unit_design(
    design: str, factors: int, n_runs: int | None, levels: int, rng: np.random.Generator
) -> Array:
    """Return points in the unit cube, of shape (runs, factors)."""
    positions(design, ["factorial", "space-filling", "random"], "design")
    if n_runs is not None:
        whole_number(n_runs, "n_runs")
    if design == "factorial":
        return _factorial(factors, n_runs, levels)
    count = n_runs or 32
    if design == "random":
        return rng.random((count, factors))
    from scipy.stats import qmc

    # Optimising costs the square of the runs, and a large hypercube fills the space without it.
    optimization = "random-cd" if 2 < count <= 256 and factors > 1 else None
    return qmc.LatinHypercube(factors, optimization=optimization, rng=rng).random(count)


def _factorial(factors: int, n_runs: int | None, levels: int) -> Array:
    size = whole_number(levels, "levels", 2) ** factors
    if size > _MOST_FACTORIAL_RUNS or (n_runs or size) % size:
        raise InputError(
            f"A factorial in {factors} signals at {levels} levels has {size:,} runs (at most "
            f"{_MOST_FACTORIAL_RUNS:,}), and n_runs must be a multiple of that. For any other "
            'number use design="space-filling".'
        )
    corners = np.array(list(product(np.linspace(0, 1, levels), repeat=factors)))
    return np.tile(corners, ((n_runs or size) // size, 1))
