"""The units that a plant's times may be in."""

from softsensor.core.errors import InputError

_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1e-3: "ms millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for spelling in spellings.split()
}


def time_factor(unit: str, time_unit: str) -> float:
    """Return how many of the plant's ``time_unit`` make one ``unit``."""
    given, wanted = (each.strip(" .").casefold() for each in (unit, time_unit))
    if given == wanted:
        return 1.0
    if given not in _SECONDS or wanted not in _SECONDS:
        raise InputError(
            f"A time in {unit!r} cannot be converted to the plant's time_unit, {time_unit!r}. Write each as "
            "s, min, h or d."
        )
    return _SECONDS[given] / _SECONDS[wanted]
