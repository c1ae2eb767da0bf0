"""Running trials through joblib, so that one that fails does not lose the others."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits

from softsensor.core.display.progress import progress
from softsensor.core.errors import InputError

Key = TypeVar("Key")
Value = TypeVar("Value")
_CONNECT_SECONDS = 10


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Value]):
    """A trial's ``value``, or the ``error`` that stopped it; and the warnings that it raised."""

    value: Value | None
    error: str = ""
    warnings: tuple[str, ...] = ()


def attempt(work: Callable[..., Value], *arguments: Any) -> Outcome[Value]:
    """Call ``work``, and keep whatever goes wrong as text."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        try:
            value, error = work(*arguments), ""
        except Exception as failure:
            kind = "" if isinstance(failure, ValueError) else f"{type(failure).__name__}: "
            value, error = None, kind + (_sentence(failure) or "It failed without a message.")
    notes = (_sentence(each.message) for each in raised if issubclass(each.category, UserWarning))
    return Outcome(value, error, tuple(dict.fromkeys(notes)))


def run_trials(
    work: Callable[..., Value], trials: Mapping[Key, tuple[Any, ...]], n_jobs: int | None, description: str
) -> dict[Key, Outcome[Value]]:
    """Call ``work`` with each trial's arguments, on joblib's current backend."""
    if n_jobs == 0:
        raise InputError("The number of jobs cannot be 0; give 1 or more, or -1 for every core.")
    runner = Parallel(n_jobs=n_jobs, return_as="generator")
    results = runner(delayed(_on_one_thread)(work, *arguments) for arguments in trials.values())
    outcomes = {}
    with progress(description, len(trials)) as bar:
        for key, outcome in zip(trials, results, strict=True):
            outcomes[key] = outcome
            bar.advance(status=f"{len(outcomes)} of {len(trials)}")
    return outcomes


def require_one(outcomes: Mapping[str, Outcome[Any]], subject: str = "") -> None:
    """Stop if every estimator failed, since there is then nothing to compare."""
    if all(outcome.value is None for outcome in outcomes.values()):
        errors = {outcome.error: name for name, outcome in reversed(list(outcomes.items()))}
        reasons = " ".join(f"{name}: {error}" for error, name in errors.items())
        raise InputError(f"No estimator could be fitted{subject}. {reasons}")


def _on_one_thread(work: Callable[..., Value], *arguments: Any) -> Outcome[Value]:
    # Sums then run in one order, so the numbers do not depend on the machine's cores or the backend.
    with threadpool_limits(1):
        return attempt(work, *arguments)


def _sentence(message: object, most: int = 400) -> str:
    text = " ".join(str(message).split())
    return text if len(text) <= most else f"{text[:most]}…"


@contextmanager
def workers(scheduler: str | None) -> Iterator[None]:
    """Send joblib's work to a Dask scheduler, if one is named."""
    with ExitStack() as stack:
        if scheduler is not None:
            try:
                from distributed import Client
            except ImportError:
                raise ImportError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
            try:
                client = stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS))
                client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot use the Dask scheduler at {scheduler}: {error}. Check the address, and that it "
                    "has a worker."
                ) from None
            stack.enter_context(parallel_config(backend="dask"))
        yield
