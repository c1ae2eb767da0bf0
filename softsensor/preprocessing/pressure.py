"""Boiling temperatures referred to one pressure."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np

from softsensor.core.arrays import Array, finite, positive
from softsensor.core.errors import InputError
from softsensor.core.frames import Table
from softsensor.estimators.data import column_positions, read_features
from softsensor.preprocessing.base import TagTransformer


class PressureCompensation(TagTransformer):
    """Replace each temperature by that at which the same liquid would boil at a reference pressure.

    Give either ``antoine`` or ``sensitivity``. The other columns, the pressure among them, pass
    through. Where the pressure is missing, or not above a vacuum, the temperatures are NaN.

    Parameters
    ----------
    pressure : str or int
        The name or position of the pressure column.
    basis : {"absolute", "gauge"}
        What the pressure is measured from. There is no default, since a wrong guess would go unseen.
    atmosphere : float, optional
        The atmospheric pressure in the column's unit (1.013 for bar); needed for a gauge pressure.
    reference : float, optional
        In the column's unit and basis. By default the median of the training rows.
    antoine : (float, float), optional
        ``B`` and ``C`` of ``ln P = A - B / (T + C)``, for the natural logarithm and the temperatures'
        own unit. Multiply a ``B`` for ``log10`` by 2.3026.
    sensitivity : float, optional
        The rise in boiling point for each unit of ``ln P``: ``R T² / ΔH``, in the temperatures' unit.
    columns : sequence of str or int, optional
        The temperatures; by default every column but the pressure.

    Attributes
    ----------
    reference_ : float
        The reference pressure, in the column's unit and basis.

    See Also
    --------
    LogTemperature : Makes the compensated temperatures more linear in composition.

    Examples
    --------
    >>> compensation = PressureCompensation(1, "absolute", reference=1.0, sensitivity=30.0)
    >>> compensation.fit_transform([[80.0, 1.0], [82.86, 1.1]])[:, 0].round(1)
    array([80., 80.])
    """

    def __init__(
        self,
        pressure: str | int,
        basis: Literal["absolute", "gauge"] | None = None,
        *,
        atmosphere: float | None = None,
        reference: float | None = None,
        antoine: tuple[float, float] | None = None,
        sensitivity: float | None = None,
        columns: Sequence[str | int] | None = None,
    ) -> None:
        self.pressure = pressure
        self.basis = basis
        self.atmosphere = atmosphere
        self.reference = reference
        self.antoine = antoine
        self.sensitivity = sensitivity
        self.columns = columns

    def fit(self, X: Table, y: Table | None = None) -> Self:
        """Find the columns in ``X`` (rows, features), and the reference pressure."""
        self._zero = self._vacuum()
        self._check_vapour_pressure()
        values, names = self._start(X)
        (self._pressure,) = column_positions([self.pressure], names)
        others = [k for k in range(len(names)) if k != self._pressure]
        self._temperatures = others if self.columns is None else column_positions(self.columns, names)
        if self._pressure in self._temperatures:
            raise InputError(f"columns holds the pressure {names[self._pressure]!r}; list only temperatures.")
        readings = values[:, self._pressure][~np.isnan(values[:, self._pressure])]
        if not len(readings) or np.median(readings) <= self._zero:
            raise InputError(
                f"{names[self._pressure]!r} is mostly missing or not above a vacuum ({self._zero:g}); "
                "check basis and atmosphere."
            )
        self.reference_ = float(np.median(readings) if self.reference is None else self.reference)
        positive(self.reference_ - self._zero, "The absolute reference pressure")
        return self

    def transform(self, X: Table) -> Array:
        """Return ``X`` with its temperatures compensated."""
        values = read_features(self, X).copy()
        ratio = (values[:, [self._pressure]] - self._zero) / (self.reference_ - self._zero)
        rise, T = np.log(np.where(ratio > 0, ratio, np.nan)), values[:, self._temperatures]
        if self.antoine is None:
            values[:, self._temperatures] = T - self.sensitivity * rise
        else:
            B, C = self.antoine
            values[:, self._temperatures] = (T + C) / (1 + (T + C) * rise / B) - C
        return values

    def _vacuum(self) -> float:
        """Return what the pressure column reads in a vacuum."""
        if self.basis not in ("absolute", "gauge"):
            raise InputError(f'State the pressure as basis="absolute" or basis="gauge", not {self.basis!r}.')
        if (self.basis == "gauge") != (self.atmosphere is not None):
            raise InputError(
                "A gauge pressure needs atmosphere in its own unit (1.013 for bar, 101.3 for kPa, 14.7 for "
                "psi), and an absolute pressure takes none."
            )
        return 0.0 if self.atmosphere is None else -positive(self.atmosphere, "atmosphere")

    def _check_vapour_pressure(self) -> None:
        if (self.antoine is None) == (self.sensitivity is None):
            raise InputError(
                "Give either antoine=(B, C) or sensitivity, the rise in boiling point for each unit of "
                "ln P. For most hydrocarbons that is about a tenth of the temperature in kelvin."
            )
        if self.sensitivity is not None:
            positive(self.sensitivity, "sensitivity")
        elif (constants := finite(np.asarray(self.antoine), "antoine")).shape != (2,) or constants[0] <= 0:
            raise InputError(f"antoine must be (B, C), with B above zero, not {self.antoine!r}.")
