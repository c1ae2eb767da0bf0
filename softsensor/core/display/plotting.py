"""What the ``plot`` methods of results share. matplotlib is loaded only when one is called."""

from typing import TYPE_CHECKING

from softsensor.core.display.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def panels(count: int = 1) -> "tuple[Figure, list[Axes]]":
    """Return a new pyplot figure and its ``count`` axes, one above the other."""
    from matplotlib import pyplot

    size = (8.0, 1.6 + 1.9 * count)
    with pyplot.rc_context({"axes.grid": True, "grid.alpha": 0.3, "axes.formatter.useoffset": False}):
        figure, axes = pyplot.subplots(count, sharex=True, squeeze=False, figsize=size, layout="constrained")
    return figure, list(axes[:, 0])


def literal(name: object) -> str:
    """Return a user's name as a label: matplotlib would typeset text between dollar signs."""
    return printable(name).replace("$", r"\$")


def date_axis(axes: "Axes") -> None:
    """Label a time axis concisely."""
    from matplotlib.dates import ConciseDateFormatter

    axes.xaxis.set_major_formatter(
        ConciseDateFormatter(axes.xaxis.get_major_locator(), axes.xaxis.get_units())
    )
