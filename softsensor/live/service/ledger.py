"""The laboratory results of one sensor, by target and id, with the limits on their value and age."""

from collections.abc import Iterable, Mapping, Sequence

from softsensor.core.errors import InputError
from softsensor.historian.timestamps.microseconds import MINUTE, show_duration
from softsensor.live.connectors.sql import MARGIN, LabRow
from softsensor.live.settings.schema import BlockSettings
from softsensor.live.state.records import BY_HAND, FROM_QUERY, REFUSED, RETRACTED, WAITING, Result

# A laboratory's clock may run this far ahead of ours. More is taken for a wrong date or zone.
_CLOCK_SKEW = 10 * MINUTE


def memory(settings: BlockSettings) -> int:
    """Return how long a result is remembered: until no query can bring it again."""
    return settings.max_age + 2 * MARGIN


def show_value(value: float | None) -> str:
    """Write a result with all the digits that it was given."""
    return "no number" if value is None else f"{value:.12g}"


class Ledger:
    """``unsettled`` holds each result that some model has yet to hear of, and ``changed`` those to store."""

    def __init__(self, settings: BlockSettings, results: Iterable[Result]) -> None:
        self.settings = settings
        self.results = {result.key: result for result in results}
        self.unsettled = {key: result for key, result in self.results.items() if result.pending}
        self.changed: dict[tuple[str, str], Result] = {}
        self._models: list[str] = []

    def serve(self, fingerprints: list[str]) -> None:
        """Name the models that run. One that is new will hear of every result that stands."""
        self._models = fingerprints
        for result in self.results.values():
            estimates = {model: value for model, value in result.by_model.items() if model in fingerprints}
            pending = [
                m for m in fingerprints if m in result.pending or (result.stands and m not in estimates)
            ]
            if (estimates, pending) != (result.by_model, result.pending):
                result.by_model, result.pending = estimates, pending
                self.note(result)

    def note(self, result: Result) -> None:
        """Take note of a new or altered result."""
        self.results[result.key] = self.changed[result.key] = result
        if result.pending:
            self.unsettled[result.key] = result
        else:
            self.unsettled.pop(result.key, None)

    def forget(self, now: int) -> None:
        """Leave the old results to the database, except those whose retraction a model has yet to hear of."""
        oldest = now - memory(self.settings)
        self.results = {
            key: result
            for key, result in self.results.items()
            if result.sampled >= oldest or (result.pending and not result.stands)
        }
        self.unsettled = {key: result for key, result in self.unsettled.items() if key in self.results}

    def recall(self, results: Iterable[Result]) -> None:
        """Take stored results back into memory, because someone has named them."""
        for result in results:
            self.results.setdefault(result.key, result)

    def twin(self, target: str, sample_id: str | None, sampled: int | None, value: float) -> Result | None:
        """Return the result that says the same already, as after a double click."""
        for result in self.results.values():
            same_sample = sample_id in (None, result.sample_id) and sampled in (None, result.sampled)
            if same_sample and result.stands and (result.target, result.value) == (target, value):
                return result
        return None

    def enter(self, target: str, sample_id: str, sampled: int | None, value: float, now: int) -> Result:
        """Take a result, or a correction, that was typed in. One outside the limits changes nothing."""
        known = self.results.get((target, sample_id))
        if sampled is None:
            if known is None:
                raise InputError(
                    f"There is no result {sample_id!r} to correct. A new one needs its sampling time."
                )
            sampled = known.sampled
        if problem := self._outside_limits(target, sampled, value, now):
            raise InputError(problem)
        result = known or Result(self.settings.name, target, sample_id, sampled, value, now, BY_HAND)
        note = f"Corrected by hand from {show_value(known.value)}." if known else ""
        result.sampled, result.value = sampled, value
        return self._set(result, WAITING, note)

    def retract(self, target: str, sample_id: str) -> Result:
        if (result := self.results.get((target, sample_id))) is None:
            raise InputError(f"There is no result {sample_id!r} of {target}. Check its id.")
        return self._set(result, RETRACTED, "Retracted by hand.")

    def compare(self, rows: Mapping[str, Sequence[LabRow]], since: int, now: int) -> None:
        """Take in what a query gave, by analysis, for the samples after ``since``."""
        for target, settings in self.settings.targets.items():
            found = {row.sample_id: row for row in rows.get(settings.analysis, ())}
            for row in found.values():
                if row.sampled is None or row.sampled >= since - MARGIN:
                    self.report(target, row, FROM_QUERY, now)
            for result in self.results.values():
                listed = result.source == FROM_QUERY and result.target == target and result.reported
                if listed and result.sampled > since and result.sample_id not in found:
                    result.reported = ""
                    self._set(result, RETRACTED, "The laboratory no longer lists it.")

    def report(self, target: str, row: LabRow, source: str, now: int) -> None:
        """Take a result as its source gives it. The same again changes nothing, not even a change by hand."""
        reported, known = (
            f"{row.sampled} {row.value!r} {row.problem}",
            self.results.get((target, row.sample_id)),
        )
        if known and known.reported == reported:
            return
        sampled = now if row.sampled is None else row.sampled
        arrived = now if row.arrived is None else min(row.arrived, now)
        result = known or Result(
            self.settings.name, target, row.sample_id, sampled, row.value, arrived, source
        )
        changed = known and known.value != row.value
        note = f"The laboratory changed it from {show_value(result.value)}." if changed else ""
        result.sampled, result.value, result.source, result.reported = sampled, row.value, source, reported
        problem = row.problem or self._outside_limits(target, sampled, row.value, now)
        self._set(result, REFUSED if problem else WAITING, problem or note)

    def _set(self, result: Result, outcome: str, note: str) -> Result:
        result.outcome, result.note = outcome, note
        result.pending = [model for model in self._models if result.stands or model in result.by_model]
        self.note(result)
        return result

    def _outside_limits(self, target: str, sampled: int, value: float | None, now: int) -> str:
        limits, max_age = self.settings.targets[target].limits, self.settings.max_age
        if limits and value is not None and not limits[0] <= value <= limits[1]:
            return f"{show_value(value)} is outside the limits for {target}, {limits[0]:g} to {limits[1]:g}."
        if sampled > now + _CLOCK_SKEW:
            return (
                f"It was sampled {show_duration(sampled - now)} in the future. Check the time and its zone."
            )
        if now - sampled > max_age:
            return f"It was sampled more than {show_duration(max_age)} ago, which is the limit on age."
        return ""
