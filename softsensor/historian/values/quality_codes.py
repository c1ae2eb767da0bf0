"""Quality and status columns: which rows may be believed."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from softsensor.historian.description import ColumnBlock, Role
from softsensor.historian.files.cells import CellTable, per_row
from softsensor.historian.timestamps.microseconds import Mask
from softsensor.historian.vocabulary import is_error, key

_GOOD = re.compile(
    r"good.*|buen[oa]|bon(ne)?|bo[am]|buon[oa]|goed|god|ok(ay)?|valid(ated)?|true|yes|normal|gut|g|a|approved|authori[sz]ed|complete(d)?|final|released|"
    r"accepted|reported|verified|reviewed|done|pass(ed)?|(in|out)(of)?spec|o(n|ff)spec|oos|retest(ed)?|modified"
)
_POOR = re.compile(
    r"(bad|uncertain|suspect|error|cancel|reject|invalid|doubt).*|false|no|notok|nok|stale|schlecht|b|u|x|r|"
    r"mal[oa]|mauvaise?|ruim|slecht|substituted|incomplete|preliminary|unauthori[sz]ed|notapproved|onhold|withdrawn|superseded|deleted"
)
# In the Wonderware historian: the first value after a reconnection, a start of storage, or store and forward.
_WONDERWARE_FIRST_VALUES = (44, 150, 151)
OPC_DA_GOOD = 192
# A measurement that passes through 192 takes more values than a column of quality does.
_MOST_CODES = 7
# Each convention's good codes. Words such as Good and Bad mean the same under all of them.
CONVENTIONS: dict[str, Callable[[int], bool]] = {
    "words": lambda code: False,
    "opc-da": lambda code: code >= 0 and code & 0xC0 == 0xC0,
    "opc-ua": lambda code: code & 0xC0000000 == 0,
    # PROFIBUS PA's status, which WinCC passes on, is good from 128 and good for cascades from 192.
    "wincc": lambda code: code >= 0 and code & 0x80 == 0x80,
    "wonderware": lambda code: code in (0, 133),
    "wonderware-detail": lambda code: code in _WONDERWARE_FIRST_VALUES or CONVENTIONS["opc-da"](code),
    # IP.21 adds 4 to the status of a value that was modified.
    "ip21": lambda code: code in (0, 4),
    # Access and Visual Basic write true as -1.
    "if-true": lambda code: code in (1, -1),
    "if-false": lambda code: code == 0,
    "any": lambda code: True,
}
_BY_KEY = {key(name): name for name in CONVENTIONS}


def as_code(text: str) -> int | None:
    """Read a whole number, in decimal or hexadecimal digits."""
    if re.fullmatch(r"-?\d{1,12}([.,]0*)?", text):
        return int(re.split("[.,]", text)[0])
    return int(text, 16) if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", text) else None


def verdict(text: str) -> bool | None:
    """Say whether a word means good or not, or None if it is unknown."""
    if _GOOD.fullmatch(key(text)):
        return True
    return False if _POOR.fullmatch(key(text)) or is_error(text) else None


def is_verdict(text: str) -> bool:
    """Say whether a word passes judgement on a value."""
    return _GOOD.fullmatch(key(text)) is not None or _POOR.fullmatch(key(text)) is not None


def says_good_or_bad(sample: list[str]) -> bool:
    """Say whether most of a column is Good, Bad and Uncertain, which no equipment state is."""
    plain = [text for text in sample if re.match("good|bad|uncertain", key(text))]
    return len(plain) > len(sample) / 2 and any(map(verdict, plain))


def looks_like_quality(sample: list[str], *, any_codes: bool) -> bool:
    """Tell a column of quality from a measurement or an equipment state that has a like heading."""
    codes = [as_code(text) for text in sample]
    if sample and None not in codes:
        return any_codes or (OPC_DA_GOOD in codes and len(set(codes)) <= _MOST_CODES)
    if says_good_or_bad(sample) or (any_codes and all(len(text) == 1 for text in sample)):
        return True
    verdicts = [verdict(text) for text in sample if as_code(text) is None and not is_error(text)]
    words = {key(text) for text in sample}
    # Letters, and true or false, are as likely to be grades or states.
    clear = any_codes or any(len(word) > 1 and word not in ("true", "false", "yes", "no") for word in words)
    return None not in verdicts and clear and (bool(verdicts) or "bad" in words)


def convention_of(good: Sequence[str]) -> str | None:
    """Return the convention that ``good`` names, or None if it lists codes and words."""
    return _BY_KEY.get(key(good[0])) if len(good) == 1 else None


def is_good(text: str, good: Sequence[str]) -> bool:
    """Say whether a cell of quality is good, by a convention or by a list of the good codes and words."""
    convention, code = convention_of(good or ["words"]), as_code(text)
    if convention is None:
        codes = list(map(as_code, good))
        if code is not None:
            return code in codes
        return key(text) in map(key, good) if None in codes else bool(verdict(text))
    if code is not None:
        return CONVENTIONS[convention](code)
    return convention == "any" or verdict(text) is (convention != "if-false")


def poor_rows(table: CellTable, block: ColumnBlock, column: int) -> Mask | None:
    """Mark a column's cells that any of its quality columns calls bad or uncertain. Empty counts as good."""
    if not (judges := block.having(Role.QUALITY, of=column)):
        return None
    poor = np.zeros(table.size, dtype=bool)
    for i in judges:
        codes, texts = table.columns[i].labels()
        poor |= per_row([not is_good(text, block.columns[i].good) for text in texts], codes, False)
    return poor & table.columns[column].filled()
