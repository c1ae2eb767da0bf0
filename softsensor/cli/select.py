"""``softsensor select``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from softsensor.cli.shared.output import ReportFolder, check_folder, save_report, show_verdict
from softsensor.cli.shared.terminal import say, show_table

if TYPE_CHECKING:
    from softsensor.comparison.on_model.sensor_sets import Selection

_WIDEST_STRIP = 60


def select(
    study: Annotated[Path | None, typer.Option(metavar="FILE", help="A study file.")] = None,
    sensors: Annotated[
        int | None, typer.Option(metavar="N", help="How many to choose; by default two for each input.")
    ] = None,
    criterion: Annotated[
        str, typer.Option(metavar="NAME", help="worst-case, average, gain-rule or simplified-gain-rule.")
    ] = "worst-case",
    top: Annotated[int, typer.Option(metavar="K", help="How many sets to list.")] = 5,
    require: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A sensor that must be used. Repeatable.")
    ] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A sensor that must not be used. Repeatable.")
    ] = None,
    survive_failure: Annotated[
        bool, typer.Option("--survive-failure", help="Judge each set after the loss of any one sensor.")
    ] = False,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="After this, report the best so far with its gap.")
    ] = 60.0,
    out: ReportFolder = Path("softsensor-select"),
) -> None:
    """Find which sensors to install, and what each further one buys. With no study: the built-in column."""
    check_folder(out)

    from softsensor import cases
    from softsensor.comparison.on_model.sensor_sets import CRITERIA, select_sensors
    from softsensor.core.names import positions
    from softsensor.report.on_model.sensor_sets import SelectionReport, best_table, count_table

    (which,) = positions(
        criterion.replace("_", "-"), [name.replace("_", "-") for name in CRITERIA], "criterion"
    )
    found = select_sensors(
        cases.column_a_study() if study is None else cases.load_study(study),
        sensors,
        criterion=list(CRITERIA)[which],
        top=top,
        require=require or (),
        exclude=exclude or (),
        survive_failure=survive_failure,
        time_limit=time_limit,
    )
    for table in (best_table(found), count_table(found)):
        show_table(table.header, table.rows)
        say(table.caption + "\n", style="dim")
    _show_places(found)
    say("Hold constant", style="bold")
    for equation in found.equations:
        say(f"  {equation}")
    show_verdict(found.verdict)
    save_report(SelectionReport(found), out)


def _show_places(found: "Selection") -> None:
    """Draw the candidates in their order, several to a character if there are many."""
    chosen, names = found.candidates.chosen.to_numpy(), found.candidates.index
    step = -(-len(chosen) // _WIDEST_STRIP)
    strip = "".join("#" if chosen[i : i + step].any() else "." for i in range(0, len(chosen), step))
    say("Where they sit", style="bold")
    say(f"  {names[0]} {strip} {names[-1]}\n")
