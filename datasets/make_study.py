"""Write the sample studies' linear models: column A, and a cooled tubular reactor in which A -> B -> C.

The tube is eight stirred cells. The parameters are invented, and describe no real plant.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from softsensor.core.lti.system import LinearSystem
from softsensor.plants import BinaryColumn

CELLS = 8
CELL_VOLUME = 1.5  # m³
RATES = np.array([0.22, 0.03])  # 1/min at 80 °C
ACTIVATION = np.array([4500.0, 9000.0])  # K
HEATING = np.array([14.0, 10.0])  # K per kmol/m³ converted
COOLING = 0.35  # 1/min
CAUSES = {"flow": 1.0, "jacket": 75.0, "feed_A": 2.0, "feed_T": 70.0}

STATES = [f"cell{i}_{name}" for name in "ABCT" for i in range(1, CELLS + 1)]
RESPONSES = {"A_out": f"cell{CELLS}_A", "C_out": f"cell{CELLS}_C"}
RESPONSES |= {f"T{i}": f"cell{i}_T" for i in range(1, CELLS + 1)}


def derivatives(state, causes):
    flow, jacket, feed_A, feed_T = causes
    cells = state.reshape(4, CELLS)
    upstream = np.column_stack([[feed_A, 0, 0, feed_T], cells[:, :-1]])
    speeds = RATES[:, None] * np.exp(ACTIVATION[:, None] * (1 / 353.15 - 1 / (cells[3] + 273.15)))
    first, second = speeds * cells[:2]
    heat = HEATING[0] * first + HEATING[1] * second + COOLING * (jacket - cells[3])
    return (flow / CELL_VOLUME * (upstream - cells) + [-first, first - second, second, heat]).ravel()


def linearized():
    """Return the linear model and the steady value of every signal."""
    causes, start = np.array(list(CAUSES.values())), np.repeat([0.0, 0.0, 0.0, 75.0], CELLS)
    run = solve_ivp(lambda _, x: derivatives(x, causes), (0, 500), start, "LSODA", rtol=1e-11, atol=1e-12)
    state, n = run.y[:, -1], len(start)
    probes = np.append(state, causes) + 1e-100j * np.eye(n + len(causes))
    slopes = np.array([derivatives(probe[:n], probe[n:]).imag for probe in probes]).T / 1e-100
    C = np.eye(n)[[STATES.index(name) for name in RESPONSES.values()]]
    system = LinearSystem(slopes[:, :n], slopes[:, n:], C, np.zeros((len(C), 4)), [*CAUSES], [*RESPONSES])
    return system, CAUSES | dict(zip(RESPONSES, C @ state, strict=True))


def write(name, values, rows, columns, digits=6):
    path = Path(__file__).with_name("study") / name
    table = pd.DataFrame(values + 0.0, index=rows, columns=columns)
    table.to_csv(path, float_format=f"%.{digits}g", lineterminator="\n")


if __name__ == "__main__":
    system, point = linearized()
    whole = np.block([[system.A, system.B], [system.C, system.D]])
    write("reactor.csv", whole, [*STATES, *RESPONSES], [*STATES, *CAUSES])
    write("reactor_gains.csv", system.steady_gain(), [*RESPONSES], [*CAUSES])
    tags = ["T4", "T8", "T12", "T17", "T25", "T30", "T35"]
    column = BinaryColumn().linearize().system.select(["yD", "xB", *tags], ["L", "V", "F", "zF"])
    stages = [f"x{stage}" for stage in range(1, column.n_states + 1)]
    whole = np.block([[column.A, column.B], [column.C, column.D]])
    write("column_a.csv", whole, [*stages, *column.outputs], [*stages, *column.inputs], digits=10)
    print("Operating point:", ", ".join(f"{name} = {value:.4g}" for name, value in point.items()))
