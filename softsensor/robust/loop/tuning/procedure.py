"""The order of work in tuning: a pairing, stable starts, and a search from each."""

import warnings
from collections.abc import Mapping, Sequence

from softsensor.core.display.progress import progress
from softsensor.core.errors import InfeasibleError, InputError, ModelWarning
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing, positions
from softsensor.robust.loop.interconnection import Interconnection
from softsensor.robust.loop.pid import PID, decentralized
from softsensor.robust.loop.settings import LoopSettings
from softsensor.robust.loop.tuning.pairing import pairings
from softsensor.robust.loop.tuning.search import backed_off, search
from softsensor.robust.loop.tuning.starts import stable_starts


def tune(
    settings: LoopSettings,
    estimator: LinearSystem,
    pairing: Mapping[str, str] | None,
    derivative: bool,
    start: Sequence[PID] = (),
) -> tuple[PID, ...]:
    """Return the best controllers found; ``pairing`` gives the input for each controlled output."""
    if pairing is not None and not (isinstance(pairing, Mapping) and pairing):
        raise InputError("pairing must give an input for each output to control, as {output: input}.")
    if not isinstance(start, Sequence) or not all(isinstance(each, PID) for each in start):
        raise InputError(f"start must be a list of PID, such as a tuned loop's controller, not {start!r}.")
    started = {each.output: each.input for each in start}
    choices = pairings(settings) if pairing is None else [dict(pairing)]
    if started and pairing is None:
        choices = [started, *(each for each in choices if each != started and set(each) == set(started))]
    for pairs in choices:
        positions(pairs, settings.plant.outputs, "output")
        positions(pairs.values(), settings.plant.inputs, "input")
        trial = decentralized([PID(moved, held, 1.0, 1.0) for held, moved in pairs.items()])
        loop, results = Interconnection.of(settings, trial, estimator), []
        given = sorted(start, key=lambda each: list(pairs).index(each.output)) if pairs == started else []
        starts = stable_starts(loop, derivative, given)
        with progress("Tuning the controllers", len(starts)) as bar:
            for family, x in starts:
                results.append((*search(family, x), family))
                bar.advance(status=f"μ {min(peak for peak, _, _ in results):.3f}")
        if results:
            if pairing is None and not started:
                _warn_of_outputs_left_free(settings, pairs)
            level, x, family = min(results, key=lambda result: result[0])
            return family.controllers(backed_off(family, x, level))
    raise InfeasibleError(
        f"No stable PI control of {listing(choices[0])} by {listing(choices[0].values())} was found"
        f"{', even with derivative action' * derivative}. Try another pairing or response_time, or give the "
        "loop a controller."
    )


def _warn_of_outputs_left_free(settings: LoopSettings, pairs: Mapping[str, str]) -> None:
    plant = settings.plant
    if len(pairs) < min(len(plant.outputs), len(plant.inputs)):
        free = [name for name in plant.outputs if name not in pairs]
        warnings.warn(
            f"The loop controls {listing(pairs)} and leaves {listing(free)} free: the steady gain is "
            "singular or nearly so, so the inputs cannot hold them all. Give a pairing to choose others.",
            ModelWarning,
            stacklevel=4,
        )
