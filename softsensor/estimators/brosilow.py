"""Brosilow's inferential estimator, and Mejdell and Skogestad's modification of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from softsensor.core.arrays import Array, positive, whole_number
from softsensor.core.errors import InputError
from softsensor.core.frames import Table
from softsensor.core.linalg import pinv
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, listing, positions
from softsensor.core.statistics.moments import Moments
from softsensor.core.statistics.reconstruction import Reconstruction
from softsensor.estimators.base import LinearEstimator
from softsensor.estimators.data import (
    TrainingData,
    column_positions,
    on_rows_of,
    read_training,
)
from softsensor.estimators.gains import calibration_rows, regress, resolved_inverse
from softsensor.estimators.latent.regression import PCR
from softsensor.plants import LinearPlant


class _Inferential(LinearEstimator):
    """Infers unknown causes from the measurements, and the outputs from those."""

    plant: LinearPlant | None
    disturbances: Sequence[str] | None
    inputs: Sequence[str | int] | None
    n_components: int | None

    def _split_columns(self, data: TrainingData) -> tuple[list[int], list[int]]:
        """Return the positions in ``X`` of the measurements, and of the known causes."""
        if self.n_components is not None:
            whole_number(self.n_components, "n_components", otherwise="None")
        if self.plant is not None:
            known = [i for i, name in enumerate(data.features) if name not in self.plant.measurements]
            if strange := set(column_positions(self.inputs, data.features)) - set(known):
                raise InputError(
                    f"inputs names {listing(data.features[i] for i in sorted(strange))}, which the plant has "
                    "as a measurement. Leave inputs out: the plant gives each column its role."
                )
        elif self.disturbances is None:
            known = column_positions(self.inputs, data.features)
        else:
            raise InputError(
                "disturbances names signals of a plant, and there is none. Give the plant, or pass the "
                "logged values as fit(X, y, disturbances=...)."
            )
        measured = [i for i in range(len(data.features)) if i not in known]
        if not measured:
            raise InputError("X holds only inputs; add the measurements to it.")
        return measured, known

    def _unknown_causes(self, plant: LinearPlant, logged: Any) -> list[str]:
        if logged is not None:
            raise InputError(
                "The gains come from the plant, so fit takes no disturbances; leave one of them out."
            )
        names = plant.disturbances if self.disturbances is None else as_names(self.disturbances)
        positions(names, plant.inputs + plant.disturbances, "disturbance")
        return names

    def _from_plant(
        self, plant: LinearPlant, sensors: list[str], targets: list[str], causes: list[str]
    ) -> Array:
        inverse = pinv(plant.gain(sensors, causes).to_numpy(), self.n_components)
        return plant.gain(targets, causes).to_numpy() @ inverse

    def _from_data(
        self, sensors: Array, Y: Array, known: Array, unknown: Array | None, resolution: float
    ) -> Array:
        """Return ``Gd Fd⁺`` from rows of the measurements, the outputs and their causes."""
        responses, n = np.hstack([sensors, Y]), sensors.shape[1]
        if unknown is None:
            # With the leading unexplained directions as disturbances, Gd Fd⁺ is PCR on the residuals.
            left = responses - (known - Moments.of(known).mean) @ regress(known, responses, resolution).T
            pcr = PCR(self.n_components or "cv")
            return pcr.fit(left[:, :n].astype(np.float32 if resolution > 1e-9 else float), left[:, n:]).coef_
        gains = regress(np.hstack([unknown, known]), responses, resolution)[:, : unknown.shape[1]]
        # Rank is judged on what each disturbance did in the data, whatever its unit.
        gains = gains * Moments.of(unknown).deviation
        inverse = resolved_inverse(gains[:n].T, resolution * sensors.mean(axis=0), self.n_components)
        return gains[n:] @ inverse.T


class BrosilowEstimator(_Inferential):
    """Infers the disturbances from what the inputs do not explain: ``ŷ = K θ + (Gu - K Fu) u``.

    Here ``K = Gd Fd⁺``; ``G`` are the steady gains to the outputs and ``F`` those to the measurements
    ``θ``, from the inputs ``u`` and the disturbances ``d``. ``X`` holds the measurements and the inputs.
    Because it trusts the inputs, it does badly on an ill-conditioned plant.

    Parameters
    ----------
    plant : LinearPlant, optional
        Gives the gains; ``fit`` then only sets the offset. Without it ``fit`` identifies them.
    disturbances : sequence of str, optional
        The plant's disturbances to infer, by name; by default all that ``X`` does not hold.
    inputs : sequence of str or int, optional
        Without a plant, which columns of ``X`` are inputs. The others are measurements.
    n_components : int, optional
        The most directions of ``Fd`` to invert. By default its rank; if no disturbances were logged,
        the number with the least validation error.
    input_lag : float, optional
        Time constant of a first-order lag on the inputs' term, in the plant's time unit. By default none.
    sample_time : float, optional
        Time between rows, for the lag. None is continuous time, where each row is a steady state.

    Attributes
    ----------
    coef_, intercept_ : arrays of shape (targets, features) and (targets,)
        The steady-state relation in raw units.

    See Also
    --------
    ModifiedBrosilowEstimator : The same without the inputs.
    KalmanEstimator : Weighs the inputs against the measurements.

    References
    ----------
    Mejdell and Skogestad, Estimators for ill-conditioned plants: high-purity distillation.

    Examples
    --------
    >>> from softsensor.plants import BinaryColumn
    >>> plant = BinaryColumn(n_stages=5, feed_stage=3, volatility=12).linearize(yD=0.95, xB=0.05)
    >>> X = plant.operating_point[plant.measurements + plant.inputs].to_frame().T
    >>> BrosilowEstimator(plant, ["zF"]).fit(X).predict(X).round(3)
    array([[0.95, 0.05]])
    """

    reads_inputs = True

    def __init__(
        self,
        plant: LinearPlant | None = None,
        disturbances: Sequence[str] | None = None,
        *,
        inputs: Sequence[str | int] | None = None,
        n_components: int | None = None,
        input_lag: float | None = None,
        sample_time: float | None = None,
    ) -> None:
        self.plant = plant
        self.disturbances = disturbances
        self.inputs = inputs
        self.n_components = n_components
        self.input_lag = input_lag
        self.sample_time = sample_time

    def fit(self, X: Table, y: Table | None = None, disturbances: Table | None = None) -> Self:
        """Fit to ``X`` (rows, features) and ``y`` (rows, targets), which a plant makes optional.

        Without a plant, ``disturbances`` (rows, disturbances) are their logged values. If none were
        logged, the leading directions that the inputs leave unexplained stand in for them.
        """
        data, plant = read_training(self, X, y, plant=self.plant), self.plant
        disturbances = on_rows_of(X, disturbances)
        measured, known = self._split_columns(data)
        gain, reconstruction = np.zeros((len(data.targets), len(data.features))), Reconstruction.of(data.X)
        if plant is None:
            rows, Y, *logged = calibration_rows(data, reconstruction, disturbances)
            sensors, inputs = rows[:, measured], rows[:, known]
            K = self._from_data(sensors, Y, inputs, logged[0] if logged else None, data.resolution)
            unexplained = Y - sensors @ K.T
            direct = regress(np.hstack([inputs, *logged]), unexplained, data.resolution)[:, : len(known)]
        else:
            names, given = [data.features[i] for i in measured], [data.features[i] for i in known]
            causes = [name for name in self._unknown_causes(plant, disturbances) if name not in given]
            if absent := [name for name in plant.inputs if name not in given + causes]:
                raise InputError(
                    f"X lacks the inputs {listing(absent)}. Add them, or use ModifiedBrosilowEstimator, "
                    "which needs only measurements."
                )
            K = self._from_plant(plant, names, data.targets, causes)
            direct = plant.gain(data.targets, given).to_numpy() - K @ plant.gain(names, given).to_numpy()
        gain[:, measured], gain[:, known] = K, direct
        system = LinearSystem.static(gain, data.features, data.targets)
        self.set_system(self._lagged(system, known), data, plant, reconstruction)
        return self

    def _lagged(self, system: LinearSystem, known: list[int]) -> LinearSystem:
        if not self.input_lag:
            return system
        rate, identity = 1 / positive(self.input_lag, "input_lag"), np.eye(len(system.outputs))
        slow = np.zeros_like(system.D)
        slow[:, known] = system.D[:, known]
        system = replace(system, A=-rate * identity, B=rate * slow, C=identity, D=system.D - slow)
        return system if self.sample_time is None else system.discretize(self.sample_time)


class ModifiedBrosilowEstimator(_Inferential):
    """Infers the inputs along with the disturbances, so it needs only measurements: ``ŷ = G' F'⁺ θ``.

    ``G'`` and ``F'`` are the steady gains from all those causes to the outputs and to the measurements.
    With exact gains it equals PCR, but on an ill-conditioned plant small errors in them ruin it.

    Parameters
    ----------
    plant : LinearPlant, optional
        Gives the gains; ``fit`` then only sets the offset. Without it ``fit`` identifies them.
    disturbances : sequence of str, optional
        The plant's disturbances to infer, by name, besides its inputs; by default all.
    inputs : sequence of str or int, optional
        Without a plant, which columns of ``X`` are inputs. They serve to identify the gains, and their
        coefficients are zero.
    n_components : int, optional
        The most directions of ``F'`` to invert. By default its rank; if no disturbances were logged,
        the number with the least validation error.

    Attributes
    ----------
    coef_, intercept_ : arrays of shape (targets, features) and (targets,)
        In raw units: ``predict(X)`` is ``X @ coef_.T + intercept_``.

    See Also
    --------
    BrosilowEstimator : Also reads the inputs.
    PCR : The same estimator, fitted to data.

    References
    ----------
    Mejdell and Skogestad, Estimators for ill-conditioned plants: high-purity distillation.

    Examples
    --------
    >>> from softsensor.plants import BinaryColumn
    >>> plant = BinaryColumn(n_stages=5, feed_stage=3, volatility=12).linearize(yD=0.95, xB=0.05)
    >>> X = plant.operating_point[plant.measurements].to_frame().T
    >>> ModifiedBrosilowEstimator(plant, ["zF"]).fit(X).predict(X).round(3)
    array([[0.95, 0.05]])
    """

    def __init__(
        self,
        plant: LinearPlant | None = None,
        disturbances: Sequence[str] | None = None,
        *,
        inputs: Sequence[str | int] | None = None,
        n_components: int | None = None,
    ) -> None:
        self.plant = plant
        self.disturbances = disturbances
        self.inputs = inputs
        self.n_components = n_components

    def fit(self, X: Table, y: Table | None = None, disturbances: Table | None = None) -> Self:
        """Fit to ``X`` (rows, features) and ``y`` (rows, targets), which a plant makes optional.

        Without a plant, ``disturbances`` (rows, causes) are the logged values of all the causes to
        infer that ``X`` does not hold, inputs included. If none were logged, the leading directions of
        the measurements stand in for them.
        """
        data, plant = read_training(self, X, y, plant=self.plant), self.plant
        disturbances = on_rows_of(X, disturbances)
        measured, known = self._split_columns(data)
        gain, reconstruction = np.zeros((len(data.targets), len(data.features))), Reconstruction.of(data.X)
        if plant is None:
            rows, Y, *logged = calibration_rows(data, reconstruction, disturbances)
            unknown = np.hstack([rows[:, known], *logged]) if logged else None
            gain[:, measured] = self._from_data(rows[:, measured], Y, rows[:, :0], unknown, data.resolution)
        else:
            causes = list(dict.fromkeys(plant.inputs + self._unknown_causes(plant, disturbances)))
            gain[:, measured] = self._from_plant(
                plant, [data.features[i] for i in measured], data.targets, causes
            )
        self.set_system(LinearSystem.static(gain, data.features, data.targets), data, plant, reconstruction)
        return self
