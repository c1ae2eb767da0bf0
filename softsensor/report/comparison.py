"""What a comparison hands back, whichever kind it is."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from softsensor.comparison.verdict import Verdict
from softsensor.core.display.text import joined
from softsensor.report.document import Report
from softsensor.report.page import Block, Bullets, Table


class Comparison(Report):
    """Estimators side by side: a ranked table, a verdict and a page. In Jupyter it shows as the page."""

    @property
    @abstractmethod
    def table(self) -> pd.DataFrame:
        """A row for each estimator, best first; errors are in the targets' units."""

    @property
    @abstractmethod
    def verdicts(self) -> list[Verdict]:
        """The conclusions: one for a study, and one for each target of logged data."""

    @property
    @abstractmethod
    def best(self) -> dict[str, Any]:
        """By target, what came first: a fitted estimator from a study, a ``SoftSensor`` from logged data.

        The sensor has seen only the rows before the test period; fit it to all of them for service.
        """

    @abstractmethod
    def _rankings(self) -> list[Table]:
        """Return the ranked tables as people read them, on the page and in the terminal."""

    def _notes(self) -> list[str]:
        table = self.table
        return remarks(zip(table.index, table["notes"], strict=True))

    def _terminal_notes(self) -> list[str]:
        """Return the notes on all the rankings; on the page, each has its own."""
        return self._notes()

    def _details(self) -> list[Table]:
        """Return the tables that the terminal shows after the verdicts."""
        return []

    def _instructions(self) -> list[tuple[str, str]]:
        """Return the commands that act on the verdicts, each after a sentence that introduces it."""
        return []

    def _note_blocks(self) -> list[Block]:
        return [Bullets(self._notes())] if self._notes() else []

    def __repr__(self) -> str:
        table = self.table.drop(columns="notes").to_string(float_format="{:.3g}".format)
        return "\n".join([*(verdict.headline for verdict in self.verdicts), table, *self._notes()])


def remarks(notes: Iterable[tuple[str, str]]) -> list[str]:
    """Say each note once, after the names of all the estimators that it is about."""
    about: dict[str, dict[str, None]] = {}
    for name, note in notes:
        about.setdefault(note, {})[name] = None
    return [f"{joined(names)}: {note}" for note, names in about.items() if note]


def summary(comparison: Comparison) -> tuple[list[Table], list[str]]:
    """Return the ranked tables and their notes, for the terminal."""
    return comparison._rankings(), comparison._terminal_notes()


def sequel(comparison: Comparison) -> tuple[list[Table], list[tuple[str, str]]]:
    """Return what the terminal shows after the verdicts: tables, and commands with their sentences."""
    return comparison._details(), comparison._instructions()


def calls_table(calls: Mapping[str, str]) -> Table:
    """Return how each estimator was set up."""
    return Table(["Estimator", "Made by"], list(calls.items()))
