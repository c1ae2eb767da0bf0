"""The matrices of an indirect control problem, from a plant model."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.linalg import rank
from softsensor.core.names import as_names, listing, per_name, positions, unknown
from softsensor.core.sizes import read_sizes
from softsensor.plants import LinearPlant, NonlinearPlant

_COMPLEX_STEP = 1e-100


def describe_plant(
    plant: LinearPlant | NonlinearPlant,
    measurements: Iterable[str] | None,
    noise: Any,
    relative_noise: Mapping[str, float] | None,
    disturbances: Mapping[str, float] | None,
    outputs: Mapping[str, float] | None,
    inputs: Mapping[str, float] | None,
) -> dict[str, Any]:
    """Return the arguments of ``LocalProblem``; those of this function are as in its ``from_plant``."""
    if not isinstance(plant, LinearPlant | NonlinearPlant):
        raise InputError(f"plant must be a LinearPlant or a column, not {type(plant).__name__}.")
    linear = plant if isinstance(plant, LinearPlant) else plant.linearize()
    gains, point = linear.gain(linear.signals), linear.operating_point
    if isinstance(plant, NonlinearPlant):
        gains, point = _with_flows(plant, linear, gains, point)
    names = linear.measurements if measurements is None else as_names(measurements, "measurement")
    if not names:
        raise InputError("There is no candidate measurement; name at least one.")
    rows, nominal = zip(*(_candidate(name, gains, point) for name in names), strict=True)
    candidates = pd.DataFrame(np.array(rows), columns=gains.columns)

    changes = read_sizes(
        expected_changes(linear) if disturbances is None else disturbances, "disturbances", zero=True
    )
    allowed = read_sizes(allowed_deviations(linear) if outputs is None else outputs, "outputs")
    moves = read_sizes(inputs or {}, "inputs")
    positions(changes, linear.disturbances, "disturbance")
    positions(allowed, linear.outputs + linear.measurements, "output")
    positions(moves, linear.inputs, "input")
    u, d = linear.inputs, list(changes)
    Juu, Jud = _cost(gains, u, d, allowed | moves)
    return {
        "Gy": candidates[u].to_numpy(),
        "Gyd": candidates[d].to_numpy(),
        "Juu": Juu,
        "Jud": Jud,
        "Wd": list(changes.values()),
        "Wn": _noise(names, np.array(nominal), noise, relative_noise or {}, list(gains.index)),
        "names": names,
        "inputs": u,
        "disturbances": d,
        "outputs": list(allowed),
        "G1": gains.loc[list(allowed), u].to_numpy(),
        "Gd1": gains.loc[list(allowed), d].to_numpy(),
        "nominal": nominal,
    }


def expected_changes(plant: LinearPlant) -> dict[str, float]:
    """Return the span of each disturbance that has one, or 1 for all if none has."""
    spans = {name: plant.spans[name] for name in plant.disturbances if name in plant.spans}
    return spans or dict.fromkeys(plant.disturbances, 1.0)


def allowed_deviations(plant: LinearPlant) -> dict[str, float]:
    """Return each output's span, or 1 where it has none."""
    return {name: plant.spans.get(name, 1.0) for name in plant.outputs}


def _cost(gains: pd.DataFrame, u: list[str], d: list[str], sizes: dict[str, float]) -> tuple[Array, Array]:
    """Return ``Juu`` and ``Jud`` of the sum of the named signals' squares, each over its size."""
    scaled = gains.loc[list(sizes)] / np.array(list(sizes.values())).reshape(-1, 1)
    G, Gd = scaled[u].to_numpy(), scaled[d].to_numpy()
    lengths = np.linalg.norm(G, axis=0)
    if rank(G / np.where(lengths > 0, lengths, 1.0)) < len(u):
        raise InputError(
            f"Juu is singular: some combination of the inputs {listing(u)} moves none of {listing(sizes)}. "
            "Put more outputs in the cost, or the inputs too, as inputs={name: size}."
        )
    return 2 * G.T @ G, 2 * G.T @ Gd


def _with_flows(
    plant: NonlinearPlant, linear: LinearPlant, gains: pd.DataFrame, point: pd.Series
) -> tuple[pd.DataFrame, pd.Series]:
    """Add the steady gains and nominal values of the flows that are no signal of the plant."""
    state, causes = plant.equilibrium()
    step = 1j * _COMPLEX_STEP
    flows = plant.flows(state + step * linear.system.steady_states.T, causes + step * np.eye(len(causes)))
    new = {name: values for name, values in flows.items() if name not in gains.index}
    slopes = [values.imag / _COMPLEX_STEP for values in new.values()]
    index = [*gains.index, *new]
    return (
        pd.DataFrame(np.vstack([gains, *slopes]), index=index, columns=gains.columns),
        pd.Series([*point, *(values[0].real for values in new.values())], index=index),
    )


def _candidate(name: str, gains: pd.DataFrame, point: pd.Series) -> tuple[Array, float]:
    """Return the gains and the nominal value of a signal, or of a ratio of two."""
    if name in gains.index:
        return gains.loc[name].to_numpy(), point[name]
    top, bottom = split_ratio(name, list(gains.index))
    if point[bottom] == 0:
        raise InputError(f"The ratio {name!r} needs a nominal {bottom!r} other than zero; give one.")
    ratio = point[top] / point[bottom]
    return (gains.loc[top] - ratio * gains.loc[bottom]).to_numpy() / point[bottom], ratio


def split_ratio(name: str, known: list[str]) -> tuple[str, str]:
    """Return the two ``known`` signals that ``name`` divides, though their own names may hold slashes."""
    for slash in (i for i, character in enumerate(name) if character == "/"):
        top, bottom = name[:slash].strip(), name[slash + 1 :].strip()
        if top in known and bottom in known:
            return top, bottom
    strange = [part.strip() for part in name.split("/") if part.strip() not in known]
    raise InputError(unknown(strange[0] if strange else name, known))


def _noise(
    names: list[str], nominal: Array, noise: Any, relative: Mapping[str, float], signals: list[str]
) -> Array:
    positions(relative, names, "candidate measurement")
    sizes = np.abs(nominal) * per_name(relative, names, "relative_noise", default=0.0)
    if unscaled := [
        name for name, value in zip(names, nominal, strict=True) if name in relative and not value
    ]:
        raise InputError(
            f"{listing(unscaled)} is nominally zero, so give its error in noise, not as a share."
        )
    rest = [name for name in names if name not in relative]
    if rest and noise is None:
        raise InputError(
            f"Give noise, the expected measurement error of {listing(rest, 3)}, in its own unit."
        )
    if hasattr(noise, "items"):
        positions(dict(noise.items()), list(dict.fromkeys(names + signals)))
        noise = {name: size for name, size in noise.items() if name in rest}
    if rest:
        sizes[positions(rest, names)] = per_name(noise, rest, "noise")
    return sizes
