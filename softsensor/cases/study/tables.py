"""The tables of a study file. The names in them are checked later, against the plant's signals."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from softsensor.cases.study.definition import MODEL_ERROR
from softsensor.core.errors import InputError
from softsensor.core.names import as_names, listing, unknown
from softsensor.core.schema import Schema

T = TypeVar("T")
_RANGE = re.compile(r"(.*?)(\d{1,5})\.\.\1(\d{1,5})")
_COEFFICIENTS = {"numerator", "denominator"}


@contextmanager
def about(key: str) -> Iterator[None]:
    """Put the key's name before the message of an InputError from the library."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def require_known(key: str, given: Iterable[str], names: Sequence[str], role: str) -> None:
    """Refuse a name that is not among ``names``. ``given`` is the table or the list under ``key``."""
    for name in given:
        if name not in names:
            raise InputError(
                f"{f'{key}.{name}' if isinstance(given, dict) else key}: {unknown(name, names, role)}"
            )


def sizes(
    key: str, given: float | Mapping[str, float], names: Sequence[str], role: str, *, complete: bool = False
) -> dict[str, float]:
    """Return a number by name, from one number for all ``names`` or a table of some of them."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    require_known(key, given, names, role)
    if complete and (missing := [name for name in names if name not in given]):
        raise InputError(f"{key}: There is no value for {listing(missing)}; give one for each {role}.")
    return {name: given[name] for name in names if name in given}


def _expanded(name: str) -> list[str]:
    match = _RANGE.fullmatch(name)
    if match is None or int(match[2]) > int(match[3]):
        return [name]
    return [f"{match[1]}{i:0{len(match[2])}}" for i in range(int(match[2]), int(match[3]) + 1)]


def _spread(table: dict[str, T]) -> dict[str, T]:
    """Return the table with a key for each name in a range. A name on its own overrides its range."""
    return {name: table.get(name, value) for key, value in table.items() for name in _expanded(key)}


def _refuse_bare_dots(table: object) -> object:
    """TOML reads a bare tag such as TI101.PV as the key PV of a table TI101."""
    for name, inner in table.items() if isinstance(table, dict) else ():
        if isinstance(inner, dict) and inner and not inner.keys() & {*_COEFFICIENTS, *BiasTable.model_fields}:
            raise InputError(f'Put a name with a dot in quotes, as "{name}.{next(iter(inner))}".')
    return table


def _either(first: Any, second: Any, is_second: Callable[[Any], object]) -> Any:
    """Return a union whose member is chosen by the value's shape, so that only that member reports."""
    choose = Discriminator(lambda given: "the second" if is_second(given) else "the first")
    return Annotated[Annotated[first, Tag("the first")] | Annotated[second, Tag("the second")], choose]


Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
# In both of these, "T1..T9" stands for a numbered range.
Names = Annotated[
    list[str], AfterValidator(lambda items: as_names(n for item in items for n in _expanded(item)))
]
ByName = Annotated[dict[str, T], BeforeValidator(_refuse_bare_dots), AfterValidator(_spread)]
Sizes = Positive | ByName[Positive]
SizesOrZero = NonNegative | ByName[NonNegative]


class SystemTable(Schema):
    file: str
    sheet: str | int | None = None
    sample_time: NonNegative | None = None
    columns: Names | None = None
    rows: Names | None = None
    matrices: dict[str, str] = Field(default={})


class ModelTable(SystemTable):
    integrating: Names | None = None
    error: Positive = MODEL_ERROR


class SignalsTable(Schema):
    inputs: Annotated[Names, Field(min_length=1)]
    disturbances: Names | None = None
    measurements: Annotated[Names, Field(min_length=1)] | None = None
    outputs: Annotated[Names, Field(min_length=1)]


class MagnitudesTable(Schema):
    outputs: Sizes
    disturbances: SizesOrZero = Field(default={})
    setpoints: SizesOrZero | None = None
    noise: Sizes


class CalibrationTable(Schema):
    spans: Annotated[ByName[Positive], Field(min_length=1)] | None = None


class SelectionTable(Schema):
    measurements: Names | None = None
    noise: Sizes = Field(default={})
    relative_noise: Sizes = Field(default={})
    disturbances: Sizes | None = None
    outputs: Sizes | None = None
    inputs: Sizes | None = None


class WeightTable(Schema):
    numerator: list[Number]
    denominator: list[Number]


_Weight: Any = _either(NonNegative, WeightTable, lambda given: isinstance(given, dict))
_Weights: Any = _either(
    _Weight, ByName[_Weight], lambda given: isinstance(given, dict) and not given.keys() & _COEFFICIENTS
)


class LoopTable(Schema):
    response_time: Positive | None = None
    band: list[Number] | None = None
    dead_time: SizesOrZero | None = None
    allowed_offset: Sizes | None = None
    input_uncertainty: _Weights = None
    sensor_uncertainty: _Weights = None
    noise: _Weights = None
    control_weight: _Weights = None
    estimation_weight: _Weights = None


class BiasTable(Schema):
    every: Positive
    delay: NonNegative = 0.0
    gain: Positive = 1.0


class PidTable(Schema):
    input: str
    output: str
    gain: Number
    integral_time: Positive
    derivative_time: NonNegative = 0.0


class TuningTable(Schema):
    form: Literal["PI", "PID"] = "PID"
    pairing: ByName[str] | None = None


class KalmanTable(Schema):
    process_noise: SizesOrZero
    measurement_noise: Sizes = Field(default={})
    integrating: Sizes | None = None


class StepTable(Schema):
    time: NonNegative
    signal: str
    value: Number


class ScenarioTable(Schema):
    duration: Positive | None = None
    setpoint_lag: NonNegative | None = None
    steps: Annotated[list[StepTable], Field(min_length=1)] | None = None


def _refuse_lone_pid(given: object) -> object:
    if isinstance(given, dict) and "gain" in given:
        raise InputError("Write each PID controller under double brackets, [[controller]].")
    return given


def _refuse_unnamed_filter(given: object) -> object:
    if isinstance(given, dict) and "process_noise" in given:
        raise InputError("Put each filter's keys under a name of its own, as [kalman.K1].")
    return given


_Controller: Any = _either(
    Annotated[list[PidTable], Field(min_length=1)],
    Annotated[SystemTable, BeforeValidator(_refuse_lone_pid)],
    lambda given: isinstance(given, dict),
)
_BiasUpdates: Any = _either(
    BiasTable,
    ByName[BiasTable],
    lambda given: (
        isinstance(given, dict) and given and all(isinstance(each, dict) for each in given.values())
    ),
)


class StudyFile(Schema):
    format: int
    name: str | None = None
    time_unit: str = "min"
    model: ModelTable
    signals: SignalsTable
    magnitudes: MagnitudesTable
    operating_point: ByName[Number] = Field(default={})
    units: ByName[str] = Field(default={})
    calibration: CalibrationTable = Field(default_factory=CalibrationTable)
    selection: SelectionTable = Field(default_factory=SelectionTable)
    loop: LoopTable = Field(default_factory=LoopTable)
    controller: _Controller = None
    tuning: TuningTable = Field(default_factory=TuningTable)
    bias_update: _BiasUpdates = None
    kalman: Annotated[dict[str, KalmanTable], BeforeValidator(_refuse_unnamed_filter)] = Field(default={})
    scenario: ScenarioTable = Field(default_factory=ScenarioTable)
