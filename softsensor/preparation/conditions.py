"""Conditions such as ``Feed > 10``. They are parsed, never evaluated as code."""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.core.names import unknown
from softsensor.historian.options import spell
from softsensor.historian.signals import Signal, fold
from softsensor.historian.timestamps.microseconds import Mask
from softsensor.historian.vocabulary import is_error

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
_CONDITION = re.compile(r"(.*[^<>=!])(==|!=|<=|>=|<|>|=)([^<>=]+)", re.DOTALL)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf")
_TRUTH = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Condition:
    """A comparison of one tag with a number or a state.

    Attributes
    ----------
    tag : str
    comparison : {"==", "!=", "<", "<=", ">", ">="}
    value : str
        The number or state, as written.
    """

    tag: str
    comparison: str
    value: str

    def __str__(self) -> str:
        return f"{self.tag} {self.comparison} {self.value}"

    @property
    def is_equality(self) -> bool:
        """Whether the comparison is ``==`` or ``!=``, the only ones that apply to states."""
        return self.comparison in ("==", "!=")

    @property
    def level(self) -> float | None:
        """The value as a number, with 1 for true and 0 for false; None for another state."""
        text = fold(self.value)
        return float(text) if _NUMBER.fullmatch(text) else _TRUTH.get(text)

    @property
    def unmet(self) -> str:
        """The reason of a row on which it is false."""
        return f"The condition {self} is not met"

    @property
    def unknown(self) -> str:
        """The reason of a row on which its tag has no value."""
        return f"The condition {self} cannot be read"

    @property
    def in_doubt(self) -> str:
        """The reason of a row on which its tag is of Uncertain quality."""
        return f"The condition {self} rests on an Uncertain reading"

    def met(self, values: Array, states: Sequence[str] = ()) -> Array:
        """Return 1 where it holds, 0 where not and NaN if unknown, for numbers or places in ``states``."""
        if states:
            return np.array([*map(self.met_by, states), np.nan])[np.nan_to_num(values, nan=-1).astype(int)]
        return np.where(np.isnan(values), np.nan, self.holds_for(values))

    def met_by(self, reading: object) -> float:
        """Do as :meth:`met` for one number, truth value or state. Error text is no state."""
        if isinstance(reading, str):
            is_number = Condition(self.tag, "==", reading).level is not None
            is_state = self.is_equality and reading.strip() and not is_error(reading)
            known = is_number or is_state or fold(reading) == fold(self.value)
        else:
            known = isinstance(reading, Real | np.bool_) and reading == reading
        return float(self.holds(reading)) if known else np.nan

    def check(self, signal: Signal) -> None:
        """Refuse a condition that the values of its tag can never meet, as after a typing error."""
        if not signal.states:
            if self.level is None:
                raise InputError(f"{self.tag!r} holds numbers, and {self.value!r} in '{self}' is not one.")
            return
        if not self.is_equality:
            raise InputError(
                f"{self.tag!r} holds states such as {signal.states[0]!r}; compare with == or !=."
            )
        states = set(map(fold, signal.states))
        if fold(self.value) not in states and not (states <= set(_TRUTH) and self.level in (0, 1)):
            raise InputError(f"{self.tag}: {unknown(self.value, signal.states, 'state')}")

    def holds(self, reading: object) -> bool:
        """Say whether a number, truth value or state meets the condition. A missing one never does."""
        if isinstance(reading, str):
            own = Condition(self.tag, "==", reading).level
            if own is None or self.level is None:
                return self.is_equality and bool(
                    _COMPARISONS[self.comparison](fold(reading), fold(self.value))
                )
            reading = own
        return isinstance(reading, Real | np.bool_) and bool(self.holds_for(np.array([float(reading)]))[0])

    def holds_for(self, numbers: Array) -> Mask:
        """Mark the numbers that meet the condition. NaN never does."""
        if self.level is None:
            return np.zeros(len(numbers), dtype=bool)
        # Databases write true as 1 or as -1.
        compared = numbers != 0 if fold(self.value) in _TRUTH else numbers
        return _COMPARISONS[self.comparison](compared, self.level) & ~np.isnan(numbers)


def parse_condition(text: str, is_tag: Callable[[str], object] | None = None) -> Condition:
    """Read a condition such as ``"Feed > 10"`` or ``"Pump == RUNNING"``.

    Parameters
    ----------
    text : str
        A tag, a comparison, and a number or a state. The tag and the state may be quoted.
    is_tag : callable, optional
        Says whether a name is a tag. Without it, a name that holds ``<``, ``>`` or ``=`` must be quoted.

    Returns
    -------
    Condition

    See Also
    --------
    prepare : Takes such conditions as ``where``.

    Examples
    --------
    >>> parse_condition("Pump == RUNNING").holds("Running")
    True
    """
    if parts := _CONDITION.fullmatch(text.strip()):
        tag = _unquoted(parts[1])
        if tag != parts[1].strip() or not re.search("[<>=]", tag) or (is_tag and is_tag(tag)):
            return Condition(tag, "==" if parts[2] == "=" else parts[2], _unquoted(parts[3]))
    raise InputError(
        f"{text!r} is not a condition. Write a tag, one of == != < <= > >=, and a number or a "
        f"state, as in 'Feed > 10' or 'Pump == RUNNING'; give {spell('where')} once for each."
    )


def _unquoted(text: str) -> str:
    text = text.strip()
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\"`" and text[0] not in text[1:-1]
    return text[1:-1] if is_quoted else text
