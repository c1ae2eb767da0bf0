"""What a sensor keeps for reading exports. It is saved as ``metadata["exports"]``, in plain JSON values."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from softsensor.historian import PreparedData
from softsensor.historian.options import several
from softsensor.historian.resampling.grid import between
from softsensor.historian.signals import Export
from softsensor.historian.timestamps.microseconds import Times
from softsensor.online import SoftSensor
from softsensor.scheduled.readings import Readings
from softsensor.scheduled.recording import Recording
from softsensor.scheduled.rows import Filler

_KEY = "exports"
_MOST_GAPS = 200


@dataclass(eq=False)
class ExportState:
    """Times are in microseconds, as in ``historian.timestamps.microseconds``.

    Attributes
    ----------
    recipe : dict or None
        ``PreparedData.recipe`` of the training files; None for a sensor that was fitted in Python.
    recording : Recording or None
        From the training files, or else from the first export.
    held_targets : list of str
        The targets that are an analyser's value, copied from row to row.
    trained_until : int or None
        The last row before the first scheduled run.
    settled_until : int or None
        The last row that a scheduled run has settled.
    readings, analyses : dict of Readings
        What the next rows still depend on: by tag or condition, and by held target.
    provisional : list of int
        The times of the rows in the estimates file that the next run replaces or withdraws.
    gaps : list of [int, int]
        The latest stretches without readings, each from the reading before it to the one after.
    estimates_checksum : int or None
        The CRC-32 of the estimates file as the last scheduled run left it.
    """

    recipe: dict[str, Any] | None = None
    recording: Recording | None = None
    held_targets: list[str] = field(default_factory=list)
    trained_until: int | None = None
    settled_until: int | None = None
    readings: dict[str, Readings] = field(default_factory=dict)
    analyses: dict[str, Readings] = field(default_factory=dict)
    provisional: list[int] = field(default_factory=list)
    gaps: list[list[int]] = field(default_factory=list)
    estimates_checksum: int | None = None

    @classmethod
    def of(cls, sensor: SoftSensor) -> "ExportState":
        """Return what ``sensor`` keeps."""
        state = cls(**sensor.metadata.get(_KEY, {}))
        saved: Any = vars(state).copy()
        state.recording = saved["recording"] and Recording.from_json(saved["recording"])
        state.readings, state.analyses = (
            {name: Readings.from_json(each) for name, each in saved[part].items()}
            for part in ("readings", "analyses")
        )
        return state

    def store(self, sensor: SoftSensor) -> None:
        """Have ``sensor`` keep this, and save it with itself."""
        sensor.metadata[_KEY] = vars(self) | {
            "recording": self.recording and self.recording.to_json(),
            "readings": {name: each.to_json() for name, each in self.readings.items()},
            "analyses": {name: each.to_json() for name, each in self.analyses.items()},
        }

    def in_gaps(self, times: Times) -> Times:
        """Return those of ``times`` that lie within one of the gaps."""
        edges = np.ravel(self.gaps)
        return times[(np.searchsorted(edges, times) % 2 == 1) & ~np.isin(times, edges)]

    def note_gaps(self, measured: Times, late: Times, longest: int) -> None:
        """Add the gaps of over ``longest`` between the times ``measured``; narrow old ones by ``late``."""
        stretches = [np.r_[a, late[(a < late) & (late < b)], b] for a, b in self.gaps] + [measured]
        found = [
            times[i : i + 2].tolist() for times in stretches for i in np.flatnonzero(np.diff(times) > longest)
        ]
        self.gaps = found[-_MOST_GAPS:]


def remember_files(sensor: SoftSensor, prepared: PreparedData) -> None:
    """Have a fitted sensor keep how its training files were read, for ``softsensor predict``."""
    recorded = prepared.signals or {}
    unused = set(prepared.X) - set(sensor.used_tags_) | set(prepared.y)
    signals = {name: signal for name, signal in recorded.items() if name not in unused}
    recording = Recording.of(signals, step_of(sensor))
    state = ExportState(prepared.recipe, recording, list(prepared.held_targets))
    if sensor.state_.time is not None:
        # A tag that is recorded only when it changes may not be in the first export at all.
        last = sensor.state_.time.value // 1000
        export = between(Export(recorded, timed=True), None, last)
        filler = Filler(recording, sensor.used_tags_, several(prepared.settings.get("where")), (), None)
        state.readings = {name: each.since(last) for name, each in filler.readings(export).items()}
    state.store(sensor)


def step_of(sensor: SoftSensor) -> int | None:
    """Return the spacing of the sensor's rows in microseconds, if they are evenly spaced in time."""
    return None if sensor.every_ is None else sensor.every_.value // 1000
