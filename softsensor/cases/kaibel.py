"""The Kaibel column's economic problem."""

from softsensor.plants import KaibelColumn
from softsensor.soc import LocalProblem


def kaibel_problem(column: KaibelColumn | None = None, *, noise: float = 0.2) -> LocalProblem:
    """Return the problem of holding a Kaibel column at its least impurity flow with its 64 temperatures.

    The loss is in kmol/min of impurity. The disturbances are a tenth of ``V``, ``RV``, ``F`` and the
    three feed fractions, and 0.1 in ``qF``.

    Parameters
    ----------
    column : KaibelColumn, optional
        By default ``KaibelColumn()``. The problem is posed at the optimal inputs for its disturbances.
    noise : float
        The error of each temperature, in °C.

    See Also
    --------
    softsensor.plants.KaibelColumn : The nonlinear model.

    Examples
    --------
    >>> len(kaibel_problem().names)
    64
    """
    column = (KaibelColumn() if column is None else column).optimized()
    plant, hessian = column.linearize(), column.impurity_hessian()
    sizes = plant.operating_point[plant.disturbances] / 10
    sizes["qF"] = 0.1
    return LocalProblem(
        plant.gain(plant.measurements, plant.inputs),
        plant.gain(plant.measurements, plant.disturbances),
        hessian.loc[plant.inputs, plant.inputs],
        hessian.loc[plant.inputs, plant.disturbances],
        sizes,
        noise,
        G1=plant.gain(plant.outputs, plant.inputs),
        Gd1=plant.gain(plant.outputs, plant.disturbances),
        nominal=plant.operating_point[plant.measurements],
    )
