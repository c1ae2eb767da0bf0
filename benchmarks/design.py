"""Joint design of a measurement combination and its PI controllers, and the H∞ norm under it."""

import numpy as np
from harness import report_limit, timed

from softsensor import cases
from softsensor.papers.klemets import SCALES, TABLE_2
from softsensor.plants import BinaryColumn
from softsensor.robust import hinf_norm
from softsensor.soc import design_pi, evaluate_pi, exact_local

PLANT = BinaryColumn(temperature="linear", flow_dynamics=True).linearize()
PROBLEM = cases.column_a_problem()


def printed_controllers():
    """Compare the norms of the paper's six controllers with the published ones, and with SLICOT's."""
    from slycot import ab13dd

    loops = [
        evaluate_pi(PLANT, PROBLEM, row.H, row.Ki, measurements=row.measurements, **SCALES).closed_loop
        for row in TABLE_2.values()
    ]

    def slicot(loop):
        n, (p, m) = loop.n_states, loop.D.shape
        return ab13dd("C", "I", "S", "D", n, m, p, loop.A, np.eye(n), loop.B, loop.C, loop.D)[0]

    seconds, ours = timed(lambda: np.array([hinf_norm(loop).value for loop in loops]))
    peer_seconds, peer = timed(lambda: np.array([slicot(loop) for loop in loops]))
    published = np.array([row.norm for row in TABLE_2.values()])
    report_limit(
        "Table 2, largest difference from the paper", 100 * abs(ours / published - 1).max(), 2.5, "%"
    )
    report_limit("H∞ norm, largest relative difference from ab13dd", abs(ours / peer - 1).max(), 1e-6)
    print(f"H∞ norm of six loops with 84 states: {seconds:.3g} s; ab13dd {peer_seconds:.3g} s")


def design(label, row, target, **options):
    """Design from a cold start with the paper's sensors and no more than its loss."""
    task = {"measurements": row.measurements, "max_loss": row.loss, **SCALES, **options}
    seconds, found = timed(lambda: design_pi(PLANT, PROBLEM, **task), repeats=1)
    report_limit(f"{label}, norm", found.norm, target)
    report_limit(f"{label}, time", seconds, 30, " s")
    print(f"{label}: loss {found.loss:.4f}, peak sensitivity {found.peak_sensitivity:.3f}")


if __name__ == "__main__":
    printed_controllers()
    for name in ("B3", "B4", "B7"):
        row = TABLE_2[name]
        design(f"{name}, direct, no cap", row, 0.045)
        design(f"{name}, direct, sensitivity capped at 2", row, row.norm, max_sensitivity=2)
        kept = exact_local(PROBLEM, row.measurements) if name == "B3" else None
        design(f"{name}, LMI", row, row.norm, method="lmi", combination=kept)
