"""Reading settings files into pydantic models, with errors that name each wrong key in plain words."""

import math
import tomllib
from collections.abc import Callable, Iterator, Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails, InitErrorDetails, PydanticCustomError

from softsensor.core.errors import InputError
from softsensor.core.files import PathLike, decode

Model = TypeVar("Model", bound=BaseModel)

_MOST_PROBLEMS = 20
# A value under a key with one of these words in its name is never repeated in a message.
_SECRET_WORDS = ("password", "secret", "token", "url", "dsn", "_env")
_EXPECTED = {
    "string_type": "text in quotes",
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "bool_type": "true or false",
    "list_type": "a list",
    "tuple_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
    "datetime_type": "a date and time",
    "literal_error": "{expected}",
    "enum": "{expected}",
    "greater_than": "a number above {gt:g}",
    "greater_than_equal": "a number of at least {ge:g}",
    "less_than": "a number below {lt:g}",
    "less_than_equal": "a number of at most {le:g}",
    "too_short": "{min_length} or more entries",
    "too_long": "at most {max_length} entries",
    "string_too_short": "some text",
}


class Schema(BaseModel):
    """A table of settings. It cannot be changed, refuses unknown keys and converts no types.

    A validator may raise :class:`InputError`; its message is shown after the name of the key.
    """

    # Building a model's validator takes milliseconds, which a command that reads no such file is spared.
    model_config = ConfigDict(
        strict=True, frozen=True, extra="forbid", hide_input_in_errors=True, defer_build=True
    )

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. The new values are not checked."""
        return self.model_copy(update=changes)

    @model_validator(mode="wrap")
    @classmethod
    def _explain_unknown_keys(cls, values: Any, validate: Any) -> Any:
        # pydantic's error does not say which keys the table has, so the advice is added here.
        try:
            return validate(values)
        except ValidationError as error:
            keys = [field.alias or name for name, field in cls.model_fields.items()]
            problems = [_with_advice(problem, keys) for problem in error.errors()]
            raise ValidationError.from_exception_data(cls.__name__, problems, hide_input=True) from None


def read_toml(path: PathLike, model: type[Model], *, format: int, context: Any = None) -> Model:
    """Read a TOML file of the given ``format`` number into ``model``.

    The key ``format`` is passed on only if the model has such a field. ``context`` reaches the
    model's validators as ``info.context``.
    """
    try:
        content = Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    values = parse_toml(content, str(path))
    check_format(values, format, str(path))
    if "format" not in model.model_fields:
        del values["format"]
    return validated(model, values, str(path), context=context)


def parse_toml(content: bytes, source: str) -> dict[str, Any]:
    """Return the tables of a TOML file. ``source`` names it in messages."""
    try:
        return tomllib.loads(decode(content, source))
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path with /, or in 'single quotes'." * any(
            word in str(error) for word in ("\\", "hex")
        )
        raise InputError(f"{source} is not valid TOML: {error}.{hint}") from None
    except RecursionError:
        raise InputError(f"{source} has lists or tables nested too deeply to be settings.") from None


def check_format(values: Mapping[str, Any], format: int, source: str) -> None:
    """Refuse a file whose key ``format`` is missing, or is not the number that this release reads."""
    number = values.get("format")
    if type(number) is not int:
        raise InputError(f"{source}: format: Give format = {format} on the first line.")
    if number != format:
        raise InputError(
            f"{source}: format: This release reads format {format}, not {number}. Upgrade softsensor."
        )


def validated(
    model: type[Model],
    values: Any,
    source: str = "",
    *,
    context: Any = None,
    spell: Callable[[str], str] = str,
) -> Model:
    """Return ``values`` as a ``model``, or raise one InputError that lists all that is wrong."""
    try:
        return model.model_validate(values, context=context)
    except ValidationError as error:
        raise input_error(error, values, source, spell=spell) from None


def input_error(
    error: ValidationError, values: Any, source: str = "", *, spell: Callable[[str], str] = str
) -> InputError:
    """Describe what pydantic found wrong with ``values``, a key to a line.

    Keys are written as ``opcua.outputs[2].node``, with entries of a list counted from 1, and then
    passed through ``spell``.
    """
    by_key: dict[str, list[ErrorDetails]] = {}
    for problem in error.errors():
        by_key.setdefault(_key(problem, values), []).append(problem)
    lines = list(_lines(by_key, spell))
    if len(lines) == 1:
        return InputError(f"{source}: {lines[0]}" if source else lines[0])
    heading = f"{source} has {len(lines)} mistakes:" if source else f"There are {len(lines)} mistakes:"
    return InputError("\n  ".join([heading, *lines[:_MOST_PROBLEMS]]))


def _with_advice(problem: ErrorDetails, keys: list[str]) -> InitErrorDetails:
    # The command line imports this module for its help, which must not wait for NumPy.
    from softsensor.core.names import unknown

    kind, message, context = problem["type"], problem["msg"], problem.get("ctx")
    if kind == "extra_forbidden" and len(problem["loc"]) == 1:
        key = problem["loc"][0]
        secret = f"Secrets stay out of the file. Name an environment variable in {key}_env."
        kind, message = "unknown_key", secret if f"{key}_env" in keys else unknown(key, keys, "key")
    return {
        "type": PydanticCustomError(kind, message, context),
        "loc": problem["loc"],
        "input": problem["input"],
    }


def _key(problem: ErrorDetails, values: Any) -> str:
    """Return the dotted key of a problem, without the names that pydantic gives to a union's members."""
    key, location = "", problem["loc"]
    for place, part in enumerate(location, 1):
        if isinstance(values, list | tuple) and isinstance(part, int):
            key, values = f"{key}[{part + 1}]", values[part] if part < len(values) else None
        elif isinstance(values, Mapping) and part in values:
            key, values = f"{key}.{part}", values[part]
        elif problem["type"] == "missing" and place == len(location):
            key = f"{key}.{part}"
    return key.removeprefix(".")


def _lines(by_key: dict[str, list[ErrorDetails]], spell: Callable[[str], str]) -> Iterator[str]:
    for key, problems in by_key.items():
        # Each member of a union reports. One that took the value's type knows best what is wrong.
        specific = [problem for problem in problems if not problem["type"].endswith("_type")]
        if specific or not any(other.startswith((f"{key}.", f"{key}[")) for other in by_key):
            sentence = _sentence(key, specific or problems)
            yield f"{spell(key)}: {sentence}" if key else sentence


def _sentence(key: str, problems: list[ErrorDetails]) -> str:
    for problem in problems:
        if problem["type"] == "missing":
            return "This key is missing; add it."
        if problem["type"] not in _EXPECTED:
            return problem["msg"].removeprefix("Value error, ")
    wanted = dict.fromkeys(_EXPECTED[each["type"]].format(**each.get("ctx", {})) for each in problems)
    given = problems[0]["input"]
    # A list or a table may have a secret anywhere inside it, and an address may hold a password.
    if isinstance(given, Mapping | list | tuple):
        shown = "" if problems[0]["type"].startswith("too_") else f", not {_container(given)}"
    elif any(word in key.casefold() for word in _SECRET_WORDS) or "://" in str(given):
        shown = ""
    else:
        shown = f", not {str(given).lower() if isinstance(given, bool) else repr(given)[:80]}"
    if isinstance(given, Mapping) and list(wanted) == ["a list"] and "[" not in key:
        shown += f". In a list of tables, the heading of each is [[{key}]]"
    return f"Expected {' or '.join(wanted)}{shown}."


def _container(value: Any) -> str:
    return "a table" if isinstance(value, Mapping) else "a list"


def _as_text(value: Any) -> Any:
    """Take a TOML date or number as the text that it was written as."""
    return str(value) if isinstance(value, date | int) and not isinstance(value, bool) else value


def _as_list(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


Text = Annotated[str, BeforeValidator(_as_text)]
# One text, or a list of them.
Names = Annotated[list[Text], BeforeValidator(_as_list)]


def read_range(given: Any, what: str) -> tuple[float, float]:
    """Return the ends of ``"LOW..HIGH"`` or ``(low, high)``. One that is left open is infinite."""
    ends = given.split("..") if isinstance(given, str) and "..." not in given else given
    try:
        low, high = (
            open_end if end is None or not str(end).strip() else float(end)
            for end, open_end in zip(
                () if isinstance(ends, str) else ends, (-math.inf, math.inf), strict=True
            )
        )
    except (TypeError, ValueError):
        raise InputError(f"{what} must be LOW..HIGH, such as '20..180' or '0..'; got {given!r}.") from None
    if not low <= high:
        raise InputError(f"{what} must be low, then high; got {low:g} and {high:g}.")
    return low, high
