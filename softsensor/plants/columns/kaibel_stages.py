"""How the stages of the Kaibel column are connected, and what flows between them.

A node is a stage or the condenser. Nodes run down the prefractionator (stages 1 to 24), then down the
main column from the condenser to the reboiler (stage 64). A link carries liquid down and vapour up
between two nodes. Every function takes leading axes and complex numbers.
"""

from typing import NamedTuple

import numpy as np

from softsensor.core.arrays import Array
from softsensor.plants.columns.stages import exchange

INPUTS = ("RL", "L", "S1", "S2")
DISTURBANCES = ("V", "RV", "F", "zD", "zS1", "zS2", "qF")
CAUSES = INPUTS + DISTURBANCES
SECTIONS = (12, 12, 8, 8, 8, 8, 8)

# With the condenser as node 24, stages 1 to 24 are nodes 0 to 23 and every later stage keeps its number.
N_NODES, FEED, CONDENSER, REBOILER = 65, 12, 24, 64
STAGES = np.delete(np.arange(N_NODES), CONDENSER)
PRODUCTS = np.array([CONDENSER, 40, 48, REBOILER])
_ABOVE_WALL, _BELOW_WALL = 32, 57
_SECTION = np.insert(np.repeat(np.arange(7), SECTIONS), CONDENSER, 2)

# Each node is linked to the next, and two more links join the ends of the prefractionator to the main
# column. The link from the prefractionator's last stage to the condenser carries nothing.
_UPPER = np.array([*range(N_NODES - 1), _ABOVE_WALL, CONDENSER - 1])
_LOWER = np.array([*range(1, N_NODES), 0, _BELOW_WALL])
_UNUSED, _WALL_TOP, _WALL_BOTTOM = CONDENSER - 1, -2, -1


class Streams(NamedTuple):
    """Molar flows: ``liquid`` and ``vapour`` on each link, and the four ``products`` from the top down."""

    liquid: Array
    vapour: Array
    products: Array


def section_liquids(causes: Array) -> Array:
    """Return the liquid flow in each of the seven sections at steady state."""
    RL, L, S1, S2, _, _, F, _, _, _, qF = np.moveaxis(causes, -1, 0)
    across, beside, fed = RL * L, (1 - RL) * L, qF * F
    sections = [across, across + fed, L, beside, beside - S1, beside - S1 - S2, L + fed - S1 - S2]
    return np.stack(sections, axis=-1)


def settled_outflows(causes: Array) -> Array:
    """Return the liquid that leaves each node at steady state; for the condenser, the distillate alone."""
    _, L, _, _, V, _, F, _, _, _, qF = np.moveaxis(causes, -1, 0)
    outflows = section_liquids(causes)[..., _SECTION]
    outflows[..., CONDENSER] = V + (1 - qF) * F - L
    outflows[..., REBOILER] -= V
    return outflows


def streams(outflows: Array, causes: Array) -> Streams:
    """Divide the liquid that leaves each node, and the boilup, among the links and the products."""
    RL, L, S1, S2, V, RV, F, _, _, _, qF = np.moveaxis(causes, -1, 0)
    liquid = outflows[..., _UPPER].astype(np.result_type(outflows, causes))
    liquid[..., CONDENSER] = L
    liquid[..., _WALL_TOP] *= RL
    liquid[..., _ABOVE_WALL] *= 1 - RL
    liquid[..., PRODUCTS[1]] -= S1
    liquid[..., PRODUCTS[2]] -= S2

    across, beside, flashed = RV * V, (1 - RV) * V, (1 - qF) * F
    rising = np.stack([across + flashed, across, V + flashed, beside, beside, beside, V], axis=-1)
    vapour = rising[..., _SECTION[_LOWER]]
    vapour[..., FEED - 1] += flashed
    vapour[..., _BELOW_WALL - 1] = beside
    vapour[..., _WALL_BOTTOM] = across

    liquid[..., _UNUSED] = vapour[..., _UNUSED] = 0
    products = np.stack([outflows[..., CONDENSER], S1, S2, outflows[..., REBOILER]], axis=-1)
    return Streams(liquid, vapour, products)


def feed_flows(causes: Array) -> Array:
    """Return the flow of each component in the feed, of shape (..., 4)."""
    F, light = causes[..., 6:7], causes[..., 7:10]
    return F * np.concatenate([light, 1 - light.sum(axis=-1, keepdims=True)], axis=-1)


def transport(flows: Streams, x: Array, y: Array) -> Array:
    """Return each node's net inflow, the feed aside, for fractions of shape (..., components, nodes)."""
    falling = flows.liquid[..., None, :] * x[..., _UPPER]
    rising = flows.vapour[..., None, :] * y[..., _LOWER]
    # These stages count from the top, so it is the vapour that moves to the lower index.
    net = exchange(rising[..., :_WALL_TOP], falling[..., :_WALL_TOP])
    carried = falling[..., _WALL_TOP:] - rising[..., _WALL_TOP:]
    net[..., _LOWER[_WALL_TOP:]] += carried
    net[..., _UPPER[_WALL_TOP:]] -= carried
    net[..., PRODUCTS] -= flows.products[..., None, :] * x[..., PRODUCTS]
    return net


def component_balances(flows: Streams, causes: Array, x: Array, volatilities: Array) -> Array:
    """Return the rate at which each component gathers on each node, of shape (..., 4, nodes)."""
    weighted = volatilities[:, None] * x
    net = transport(flows, x, weighted / weighted.sum(axis=-2, keepdims=True))
    net[..., FEED] += feed_flows(causes)
    return net


def limiting_flows(causes: Array) -> dict[str, Array]:
    """Return, by name, the steady flows that are all positive when a steady state is physical."""
    flows, liquids = streams(settled_outflows(causes), causes), section_liquids(causes)
    V, RV = causes[..., 4], causes[..., 5]
    return {
        "F": causes[..., 6],
        "of vapour in section 2": RV * V,
        "of vapour in section 6": (1 - RV) * V,
        **{f"of liquid in section {k + 1}": liquids[..., k] for k in range(len(SECTIONS))},
        **{name: flows.products[..., k] for k, name in enumerate(["D", "S1", "S2", "B"])},
    }
