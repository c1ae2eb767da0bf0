"""Looking signals up by name, with errors that suggest the nearest one."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from softsensor.core.arrays import Array, finite
from softsensor.core.errors import InputError


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, shortening a long list."""
    quoted = [repr(str(name)) for name in names]
    if len(quoted) > most:
        return f"{', '.join(quoted[:most])} and {len(quoted) - most} more"
    return ", ".join(quoted) or "none"


def unknown(name: object, known: Iterable[object], what: str = "signal") -> str:
    """Say that ``name`` is not among ``known``, and suggest the nearest names."""
    folded = {str(each).casefold().strip(): each for each in known}
    wanted = str(name).casefold().strip()
    near = get_close_matches(wanted, folded, n=3) or [each for each in folded if wanted in each][:3]
    if near:
        hint = f"Did you mean {' or '.join(repr(str(folded[each])) for each in near)}?"
    else:
        hint = f"Choose from: {listing(folded.values(), 12)}."
    return f"There is no {what} named {str(name)!r}. {hint}"


def as_names(names: str | Iterable[str], what: str = "signal") -> list[str]:
    """Return one name or several as a list, refusing repeats."""
    result = [names] if isinstance(names, str) else [str(name) for name in names]
    repeated = [name for name, count in Counter(result).items() if count > 1]
    if repeated:
        raise InputError(f"The {what} name {listing(repeated)} is used more than once; make each unique.")
    return result


def positions(names: str | Iterable[str], known: Sequence[str], what: str = "signal") -> list[int]:
    """Return where each of ``names`` stands in ``known``."""
    index = {name: i for i, name in enumerate(known)}
    wanted = [names] if isinstance(names, str) else list(names)
    for name in wanted:
        if name not in index:
            raise InputError(unknown(name, known, what))
    return [index[name] for name in wanted]


def numbered(prefix: str, count: int) -> list[str]:
    """Return scikit-learn's style of default names: ``x0``, ``x1`` and so on."""
    return [f"{prefix}{i}" for i in range(count)]


def per_name(value: Any, names: Sequence[str], what: str, default: float | None = None) -> Array:
    """Return one number for each of ``names``.

    ``value`` is one number for all, a sequence in the order of ``names``, or a mapping or Series by
    name. A name that a mapping leaves out gets ``default``, or an error if that is None. ``what`` is
    the argument's name, for messages.
    """
    if isinstance(value, Mapping) or hasattr(value, "items"):
        given = dict(value.items())
        for name in given:
            if name not in names:
                raise InputError(f"{what}: {unknown(name, names)}")
        missing = [name for name in names if name not in given]
        if missing and default is None:
            raise InputError(f"{what} has no value for {listing(missing)}; give one for each.")
        return finite([given.get(name, default or 0.0) for name in names], what)
    numbers = finite(value, what)
    if numbers.ndim == 0:
        return np.full(len(names), float(numbers))
    if numbers.shape != (len(names),):
        raise InputError(
            f"{what} has shape {numbers.shape}; give one number, or one for each of {listing(names)}."
        )
    return numbers
