"""Running state that keeps cached values beside its fields."""

from typing import Any, ClassVar, Self


class Caching:
    """A base for dataclasses whose cached values stay out of pickles, so that they are free to change."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin
