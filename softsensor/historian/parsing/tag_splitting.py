"""Noticing that rows which would form one signal belong to several, whatever the headings say."""

import re

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from softsensor.core.arrays import Array
from softsensor.historian import vocabulary as words
from softsensor.historian.files.cells import CellTable, Codes
from softsensor.historian.timestamps.microseconds import NO_TIME, Times
from softsensor.historian.values.quality_codes import is_verdict
from softsensor.historian.vocabulary import key

# Headings for which try, by whom and with what outcome a value was found, rather than of what it is.
_CIRCUMSTANCE = re.compile(
    "^rep$|replic|repeat|dupl|^run|inject|trial|version|revision|analyst|technician|operator|user|by$|shift|"
    "crew|spec$|^spec(?!ies)|status|flag|alarm|limit|qual|comment|remark|note|(result|value)(?!type|kind)"
)
# One stream passes through these in turn, so they name different things only if they hold at one time.
_CAMPAIGN = re.compile("grade|state|mode$")
_REPEAT = re.compile(r"rep(eat|licate)?\d*|dup(licate)?\d*|re(run|check|sample)|(run|inj(ection)?)\d+")

# The numbers below are round ones, set so that the tests' tanks and standards part and their replicates do
# not.
# Labels share times if a time has this many on average.
LABELS_PER_TIME = 1.3
# Labels recur if each has this many runs of rows on average; under a heading such as "Tag", if any returns.
_RUNS_PER_LABEL, _ANY_RETURN = 1.5, 1.01
# Labels take turns if this share of the rarer ones' rows start a run, so that a run is a row or two.
_STARTING_SHARE = 0.4
# Labels separate values if they leave this share of the variance, which chance would this seldom (an F test).
_UNEXPLAINED, _CHANCE = 0.2, 0.01


class Labelling:
    """How the labels of rows fall among the tags that have more than one, each tag in time order."""

    def __init__(self, tags: Codes, labels: Codes, times: Times) -> None:
        rows = np.flatnonzero((tags >= 0) & (labels >= 0) & (times != NO_TIME))
        span = int(labels.max(initial=0)) + 1
        groups, pairs = pd.factorize(tags[rows].astype(np.int64) * span + labels[rows])
        mixed = np.bincount(pairs // span)[tags[rows]] > 1
        rows, groups = rows[mixed], groups[mixed]
        order = np.lexsort((groups, times[rows], tags[rows]))
        self._rows = rows[order]
        self._groups = pd.factorize(groups[order])[0]
        self._tags = pd.factorize(tags[self._rows])[0]
        self._new_run = np.diff(self._groups, prepend=-1) != 0
        self._new_time = (np.diff(times[self._rows], prepend=NO_TIME) != 0) | (
            np.diff(self._tags, prepend=-1) != 0
        )

    def recur(self, times: float = _RUNS_PER_LABEL) -> bool:
        """Say whether labels come back after others, as the numbers of samples and of months do not."""
        return bool(len(self._rows) and self._new_run.sum() >= times * (self._groups.max() + 1))

    def share_times(self) -> bool:
        """Say whether one time often has several labels."""
        return bool((self._new_run | self._new_time).sum() > LABELS_PER_TIME * self._new_time.sum())

    def take_turns(self) -> bool:
        """Say whether all but a tag's commonest label come a row or two at a time, unlike product grades."""
        if not self.recur():
            return False
        sizes = pd.Series(self._tags).groupby(self._groups).agg(["first", "size"])
        rare = ~np.isin(self._groups, sizes.groupby("first")["size"].idxmax())
        return bool(self._new_run[rare].mean() >= _STARTING_SHARE)

    def separate(self, values: Array) -> bool:
        """Say whether, for most tags, the label explains four fifths of the variance, and not by chance."""
        frame = pd.DataFrame({"tag": self._tags, "group": self._groups, "value": values[self._rows]})
        frame = frame[np.isfinite(frame["value"])]
        for name, by in (("total", "tag"), ("within", "group")):
            frame[name] = (frame["value"] - frame.groupby(by)["value"].transform("mean")) ** 2
        tags = frame.groupby("tag")
        total, within, rows, groups = (
            tags["total"].sum(),
            tags["within"].sum(),
            tags.size(),
            tags["group"].nunique(),
        )
        ratio = (total - within) / (groups - 1) / (within / (rows - groups))
        apart = (within < _UNEXPLAINED * total) & (fdtrc(groups - 1, rows - groups, ratio) < _CHANCE)
        return bool(rows[apart].sum() >= max(rows.sum() / 2, 1))


def tells_apart(
    table: CellTable, column: int, tags: Codes, times: Times, values: list[Array], *, laboratory: bool
) -> bool:
    """Say whether ``column`` names different things among rows that have so far one tag.

    ``values`` holds the numbers of each value column.
    """
    heading, cells = key(table.names[column]), table.columns[column]
    is_text = cells.codes is not None and not all(text.isdecimal() for text in cells.sample)
    if _CIRCUMSTANCE.search(heading) or not (is_text or all(text.isdecimal() for text in cells.sample)):
        return False
    if any(len(text) > 1 and (is_verdict(text) or _REPEAT.fullmatch(key(text))) for text in cells.sample):
        return False
    labelling = Labelling(tags, cells.encoded()[0], times)
    names_tags = heading in words.TAG + words.COMPONENT + words.SAMPLE_POINT + words.ASSET + ("sampletype",)
    if labelling.share_times() and (
        names_tags or ((is_text or heading in words.EQUIPMENT) and labelling.recur())
    ):
        return True
    if _CAMPAIGN.search(heading):
        return False
    if names_tags and not laboratory:
        return labelling.recur(_ANY_RETURN)
    return labelling.take_turns() and sum(map(labelling.separate, values)) >= len(values) / 2
