"""Column A's control loop and study.

Mejdell and Skogestad print neither their weights nor their tunings, so those here are this project's.
"""

from typing import Any

from softsensor.cases.study.definition import Scenario, Study
from softsensor.cases.wide_range import column_a_regressor
from softsensor.plants import BinaryColumn
from softsensor.robust import PID, EstimatorLoop

_OUTPUTS = {"yD": 0.01, "xB": 0.01}
_DISTURBANCES = {"F": 0.2, "zF": 0.1}
_INPUT_VARIANCES = {"K1": 200.0, "K2": 0.1, "K3": 0.01, "K4": 0.0}


def column_a_loop(**settings: Any) -> EstimatorLoop:
    """Return two-point composition control of column A with reflux and boilup.

    The plant has Antoine temperatures and no flow dynamics. The outputs and their setpoints count in
    units of 0.01, and the disturbances are ``F`` ± 0.2 and ``zF`` ± 0.1. The weights are
    ``(s + 0.2)/(0.5 s + 1)`` on each input, ``(0.5 s + 0.05)/s`` on the control error and
    ``10/(4 s + 1)`` on the estimation error, from 0.001 to 10 rad/min. The weights and the two PID
    controllers are this project's choice.

    Parameters
    ----------
    **settings
        Keywords of ``EstimatorLoop`` to set otherwise, such as ``noise=0.2`` for 0.2 °C on every
        temperature.

    See Also
    --------
    column_a_study : The loop with its calibration runs and scenario.

    Examples
    --------
    >>> list(column_a_loop().plant.outputs)
    ['yD', 'xB']
    """
    return EstimatorLoop(**{"plant": BinaryColumn().linearize(), **_loop_settings(), **settings})


def column_a_study() -> Study:
    """Return the study that ``softsensor compare`` and ``softsensor select`` run by default.

    Its loop is :func:`column_a_loop`. The Kalman filters K1 to K4, the calibration noise of 0.1 °C and
    the scenario are Mejdell and Skogestad's; sensor selection is posed as by Hori and Skogestad.

    See Also
    --------
    load_study : A study of your own plant.

    Examples
    --------
    >>> list(column_a_study().loop.plant.inputs)
    ['L', 'V']
    """
    column = BinaryColumn()
    return Study(
        name="Column A",
        plant=column.linearize(),
        model=column,
        disturbances=dict(_DISTURBANCES),
        outputs=dict(_OUTPUTS),
        noise=dict.fromkeys(column.measurements, 0.1),
        spans=column.spans,
        kalman={
            name: {"process_noise": {"L": size, "V": size, "F": 0.01, "zF": 0.01}, "measurement_noise": 0.04}
            for name, size in _INPUT_VARIANCES.items()
        },
        selection={
            "plant": BinaryColumn(temperature="linear"),
            "noise": 0.5,
            "disturbances": {**_DISTURBANCES, "qF": 0.1},
            "outputs": dict(_OUTPUTS),
        },
        loop_settings=_loop_settings(),
        # Without the lag, the derivative's kick at the setpoint step would reverse the distillate flow.
        scenario=Scenario(
            200.0, {"F": {0.0: 1.2}, "zF": {80.0: 0.6}, "yD": {120.0: 0.995}}, setpoint_lag=2.0
        ),
        extra_candidates={"Log-temperature PCR": column_a_regressor()},
    )


def _loop_settings() -> dict[str, Any]:
    return {
        "controller": (PID("L", "yD", 58.9, 9.53, 0.620), PID("V", "xB", -55.5, 4.42, 0.332)),
        "outputs": dict(_OUTPUTS),
        "disturbances": dict(_DISTURBANCES),
        "response_time": 20.0,
    }
