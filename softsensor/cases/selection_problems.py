"""Sensor selection problems: column A's, and that of a study."""

from softsensor.cases.study.definition import Study
from softsensor.core.errors import InputError
from softsensor.plants import BinaryColumn
from softsensor.soc import LocalProblem

_FLOW_ERRORS = dict.fromkeys(["L", "V", "D", "B"], 0.1) | dict.fromkeys(["L/D", "L/F", "V/B", "V/F"], 0.15)


def column_a_problem(flows: bool = False) -> LocalProblem:
    """Return Hori and Skogestad's indirect composition control of column A.

    The candidates are the temperatures ``T1`` to ``T41``, linear in composition, with errors of 0.5 °C.
    The disturbances are ``F`` ± 0.2, ``zF`` ± 0.1 and ``qF`` ± 0.1. The cost is the sum of the squared
    deviations of ``yD`` and ``xB`` in units of 0.01, so the paper's ΔX is the root of the worst-case loss.

    Parameters
    ----------
    flows : bool
        Add ``L``, ``V``, ``D`` and ``B`` with errors of 10%, and ``L/D``, ``L/F``, ``V/B`` and ``V/F``
        with errors of 15%.

    See Also
    --------
    study_problem : The same for any study.

    Examples
    --------
    >>> len(column_a_problem().names), len(column_a_problem(flows=True).names)
    (41, 49)
    """
    column, errors = BinaryColumn(temperature="linear"), _FLOW_ERRORS if flows else {}
    return LocalProblem.from_plant(
        column,
        measurements=[*column.measurements, *errors],
        noise=0.5,
        relative_noise=errors,
        disturbances={"F": 0.2, "zF": 0.1, "qF": 0.1},
        outputs={"yD": 0.01, "xB": 0.01},
    )


def study_problem(study: Study) -> LocalProblem:
    """Return the sensor selection problem of a study, such as one from :func:`load_study`.

    See Also
    --------
    softsensor.soc.LocalProblem : What it returns.

    Examples
    --------
    >>> from softsensor.cases import column_a_study
    >>> "T12" in study_problem(column_a_study()).names
    True
    """
    if not isinstance(study, Study):
        raise InputError(f"study must be a Study, not {type(study).__name__}; read a file with load_study.")
    return LocalProblem.from_plant(**study.selection)
