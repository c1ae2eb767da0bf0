"""10,000 steady states of column A, beside a loop of scipy's fsolve on the same balances."""

import numpy as np
from harness import report_speed, timed
from scipy.optimize import fsolve

from softsensor.plants import BinaryColumn

column = BinaryColumn()
start, _ = column.equilibrium()
rng = np.random.default_rng(0)
wanted = {"yD": rng.uniform(0.985, 0.995, 10_000), "xB": rng.uniform(0.005, 0.015, 10_000)}
zF = rng.uniform(0.4, 0.6, 10_000)


def balances(x, L, V, z):
    y = 1.5 * x[:-1] / (1 + 0.5 * x[:-1])
    down = L * x[1:] - V * y
    down[:20] += x[1:21]
    net = np.append(down, -(V - L) * x[-1])
    net[1:] -= down
    net[0] -= (L + 1 - V) * x[0]
    net[20] += z
    return net


by_compositions, runs = timed(lambda: column.steady_state(zF=zF, **wanted))
by_flows, _ = timed(lambda: column.steady_state(L=runs.L, V=runs.V, zF=zF))
peer, profiles = timed(
    lambda: [fsolve(balances, start, case) for case in zip(runs.L, runs.V, zF, strict=True)], 1
)
np.testing.assert_allclose(np.array(profiles)[:, 0], runs.xB, atol=1e-6)
report_speed("10,000 steady states, given flows", by_flows, "fsolve", peer, 100)
report_speed("10,000 steady states, given compositions", by_compositions, "fsolve", peer, 100)
