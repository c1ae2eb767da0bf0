"""What a user says about a sensor besides its estimator, the same for ``compare`` as for ``fit``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import timedelta
from typing import Any

import pandas as pd
from sklearn.base import clone

from softsensor.core.names import positions
from softsensor.estimators import PCR, PLS, SparseLinear, TagScreen
from softsensor.online import SoftSensor

_SHORTLIST = 30
_SIZES = {PLS: ["n_components"], PCR: ["n_components"], SparseLinear: ["max_tags"]}

Length = int | str | timedelta
Ranges = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class SensorSettings:
    """Arguments of ``SoftSensor``, the ``tags`` to choose from, and settings of some estimators."""

    bounds: Ranges = field(default_factory=dict)
    tag_limits: Ranges = field(default_factory=dict)
    freeze_limit: Length | Mapping[str, Length] | None = None
    lab_timeout: Length | None = None
    checks_off: Sequence[str] = ()
    signs: Mapping[str, int] = field(default_factory=dict)
    lab_delay: Length | None = None
    tags: Sequence[str] | None = None
    components: int | None = None
    max_tags: int | None = None

    @property
    def given(self) -> dict[str, Any]:
        """The settings that are not at their defaults."""
        values = {part.name: getattr(self, part.name) for part in fields(self)}
        return {name: value for name, value in values.items() if value not in (None, (), [], {})}

    def check(self, tags: Sequence[str], targets: Sequence[str]) -> None:
        """Refuse a name that is not in the data, which :meth:`sensor` would pass over."""
        for name, value in self.given.items():
            if isinstance(value, Mapping):
                positions(value, *((targets, "target") if name == "bounds" else (tags, "tag")))

    def sized(self, estimator: Any) -> Any:
        """Return one of our own estimators with the number of components or tags that was asked for."""
        asked = {"n_components": self.components, "max_tags": self.max_tags}
        own = {
            name: value for name, value in asked.items() if value and name in _SIZES.get(type(estimator), ())
        }
        return clone(estimator).set_params(**own)

    def sensor(self, estimator: Any, tags: Sequence[str], targets: Sequence[str]) -> SoftSensor:
        """Return an unfitted sensor, with those of the settings that concern its tags and targets."""
        names = {*tags, *targets}
        settings = {
            name: value
            for name, value in self.given.items()
            if name not in ("tags", "components", "max_tags")
        }
        for name, value in settings.items():
            if isinstance(value, Mapping):
                settings[name] = {key: item for key, item in value.items() if key in names} or None
        if (signs := settings.pop("signs", None)) and takes_signs(estimator):
            estimator = clone(estimator).set_params(signs=signs)
        return SoftSensor(estimator, **settings)


def takes_signs(estimator: Any) -> bool:
    """Say whether the signs of an estimator's gains can be fixed."""
    return hasattr(estimator, "get_params") and "signs" in estimator.get_params(deep=False)


def shortlisted(X: pd.DataFrame, y: pd.DataFrame) -> list[str]:
    """Return the tags that may bear on the targets, for an estimator that would use every tag it is given."""
    return list(X.columns[TagScreen(_SHORTLIST).fit(X, y).get_support()])
