"""``softsensor upgrade``: convert a pickle of an earlier release."""

from pathlib import Path
from typing import Annotated

import typer

from softsensor.cli.shared.output import check_output
from softsensor.cli.shared.terminal import say


def upgrade(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="A file from joblib.dump or pickle.")],
    out: Annotated[
        Path, typer.Option(metavar="NEW", help="For joblib.load; or a saved sensor, if it ends in .json.")
    ],
) -> None:
    """Convert a pickle of release 0.1 or 0.2. Reading one runs code, so give only files that you trust."""
    check_output(out, [old])

    from softsensor.online.persistence import upgrading

    say(f"Wrote {out}, which holds the {type(upgrading.upgrade(old, out)).__name__} from {old}.")
