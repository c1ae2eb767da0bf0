"""Pickles that hold an object's saved name and keys, and not the paths and attributes of the source."""

from copy import deepcopy
from importlib import import_module
from typing import Any, ClassVar, Self

from softsensor.core.errors import InputError

FORMAT_VERSION = 3
MARK = "_format_version"


class Versioned:
    """The first base of each class that users may keep with ``joblib.dump``.

    A subclass may still define ``__getstate__`` and ``__setstate__``, which see the attributes as usual.
    """

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # The keys are listed above every class that they describe, so they are loaded only when needed.
        return import_module("softsensor.online.persistence.pickles").reduce(self)

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get(MARK) != FORMAT_VERSION:
            raise InputError(
                "This pickle was written by softsensor 0.1 or 0.2. Convert it once with "
                "`softsensor upgrade OLD --out NEW`, and load the new file."
            )
        vars(self).update({name: value for name, value in state.items() if name != MARK})

    def __copy__(self) -> Self:
        return set_state(object.__new__(type(self)), self.__getstate__())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        return set_state(twin, deepcopy(self.__getstate__(), memo))


def set_state(instance: Any, state: Any) -> Any:
    """Give a blank instance a state of the present format, and return it."""
    instance.__setstate__(state | {MARK: FORMAT_VERSION} if isinstance(state, dict) else state)
    vars(instance).pop(MARK, None)
    return instance


class Caching:
    """A base for dataclasses whose cached values stay out of pickles, so that they are free to change."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin
