"""Numbers as people and programs write them: decimal marks, grouped digits, limits and units."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from softsensor.core.arrays import Array
from softsensor.historian.files.cells import CellTable, Codes, as_mask, code_type, per_row
from softsensor.historian.vocabulary import is_unit

_SPACES = " '’\xa0\u202f\u2009"
# Full-width digits and signs, and the no-break space.
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0xA0: 0x20}
OTHER_MARK = {".": ",", ",": "."}
_BEFORE, _AFTER = r"^[(<>≤≥=\"' +−–-]*", r"(?:[ \xa0]*[^\d.,:/ \xa0].*)?$"
_NUMERAL = re.compile(
    rf"=?[\"']?(?P<censor>[<>]=?|[≤≥])?\s*(?P<sign>[-+−–]?)\s?"
    rf"(?P<digits>\d{{1,3}}(?:[{_SPACES}]\d{{3}})+(?:[.,]\d*)?|\d[\d.,]*|[.,]\d+)"
    r"(?:[eEdD](?P<power>[-+−]?\d{1,4}))?(?P<minus>-?)\"?\s*(?P<unit>[^\d.,:/-].*)?",
    re.ASCII | re.DOTALL,
)
# An IP address looks like thousands that are grouped by dots.
_ADDRESS = re.compile(r"(?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(?:\.(?!$)|$)){4}")
# A negative number, as accountants write it.
_BRACKETED = re.compile(r"\((\d[\d.,]*\d)\)")


def _proof(mark: str) -> str:
    """Return the pattern of numbers that hold ``mark`` and make sense only with it as the decimal mark."""
    point, other = re.escape(mark), re.escape(OTHER_MARK[mark])
    shapes = (
        rf"(?:0?|\d{{4,}}){point}\d+",
        rf"\d+{point}(?:\d{{1,2}}|\d{{4,}})",
        rf"\d+{point}\d+[eEdD][-+]?\d+",
        rf"\d{{1,3}}(?:[{other}{_SPACES}]\d{{3}})+{point}\d+",
    )
    return f"{_BEFORE}(?:{'|'.join(shapes)}){_AFTER}"


def doubt_pattern(mark: str) -> str:
    """Return the pattern of numbers such as 1,234, in which ``mark`` may be either kind of mark."""
    return rf"{_BEFORE}[1-9]\d{{0,2}}{re.escape(mark)}\d{{3}}(?:[ \xa0]*[^\d.,:/ \xa0eEdD].*)?$"


def proven_marks(words: pa.Array | None) -> set[str]:
    """Return the decimal marks that some of ``words`` prove."""
    return set(mark_proofs(words))


def mark_proofs(words: pa.Array | None, *, others_proven: bool = False) -> Counter[str]:
    """Count the texts that prove each decimal mark.

    A number such as 9,123,456 counts only where no other number holds a mark, for it may be a mangled one.
    """
    if words is None:
        return Counter()

    def count(pattern: str) -> int:
        return pc.sum(pc.match_substring_regex(words, pattern)).as_py() or 0

    words = words.filter(pc.invert(pc.match_substring_regex(words, r"^(\d{1,3}\.){3}\d{1,3}$")))
    grouped = {
        mark: rf"{_BEFORE}\d{{1,3}}(?:{re.escape(OTHER_MARK[mark])}\d{{3}}){{2,}}{_AFTER}" for mark in ".,"
    }
    proofs = +Counter({mark: count(_proof(mark)) for mark in ".,"})
    if proofs or others_proven:
        return proofs
    return +Counter({mark: count(pattern) for mark, pattern in grouped.items()})


@dataclass(frozen=True)
class Numeral:
    """A number with what was written round it: ``<`` or ``>`` before, a unit after."""

    value: float
    censor: str = ""
    unit: str = ""


def numeral(text: str, mark: str) -> Numeral | None:
    """Read one cell with ``mark`` as its decimal mark. None means that it is no number."""
    if bracketed := _BRACKETED.fullmatch(text):
        text = f"-{bracketed[1]}"
    parts = _NUMERAL.fullmatch(text if text.isascii() else text.translate(_NARROW))
    if parts is None or _ADDRESS.fullmatch(text) or (parts["unit"] and not is_unit(parts["unit"].strip())):
        return None
    whole, _, fraction = parts["digits"].partition(mark)
    grouped = re.fullmatch(rf"[1-9]\d{{0,2}}(?:[{OTHER_MARK[mark]}{_SPACES}]\d{{2,3}})*.\d{{3}}|\d*", whole)
    if not grouped or not re.fullmatch(r"\d*", fraction) or (parts["sign"] and parts["minus"]):
        return None
    value = float(f"{re.sub(r'[^0-9]', '', whole)}.{fraction}e{(parts['power'] or '0').replace('−', '-')}")
    sign = -1 if parts["minus"] or parts["sign"] not in ("", "+") else 1
    censor = {"≤": "<", "≥": ">"}.get(parts["censor"], (parts["censor"] or "")[:1])
    return Numeral(sign * value, censor, (parts["unit"] or "").strip()) if np.isfinite(value) else None


def is_numeral(text: str) -> bool:
    """Say whether a cell is a number with either decimal mark."""
    return numeral(text, ".") is not None or numeral(text, ",") is not None


@dataclass(frozen=True)
class Parsed:
    """A column's plain numbers, and for each other cell a code (else -1) into ``texts`` and ``numerals``."""

    numbers: Array
    codes: Codes | None = None
    texts: tuple[str, ...] = ()
    numerals: tuple[Numeral | None, ...] = ()

    def take(self, rows: np.ndarray | slice) -> "Parsed":
        """Return some rows."""
        codes = None if self.codes is None else self.codes[rows]
        return Parsed(self.numbers[rows], codes, self.texts, self.numerals)


def parse_numbers(table: CellTable, column: int, marks: str, *, lab: bool = False) -> Parsed:
    """Read a column whose decimal mark is ``marks``, or either if that holds both."""
    cells = table.columns[column]
    if cells.codes is None:
        return Parsed(np.full(cells.size, np.nan) if cells.numbers is None else cells.numbers)
    if (key := ("numbers", column, marks, lab)) not in table.cache:
        values, places, texts, numerals = _distinct_numbers(cells.words, marks, lab)
        numbers = cells.numbers
        if numbers is None or not np.isnan(values).all():
            numbers = per_row(values, cells.codes, np.nan)
            numbers = numbers if cells.numbers is None else np.where(cells.codes < 0, cells.numbers, numbers)
        codes = (
            None if not texts else cells.codes if (places >= 0).all() else per_row(places, cells.codes, -1)
        )
        table.cache[key] = Parsed(numbers, codes, tuple(texts), tuple(numerals))
    return table.cache[key]


def _distinct_numbers(
    words: pa.Array, marks: str, lab: bool
) -> tuple[Array, Codes, list[str], list[Numeral | None]]:
    """Return each word's plain number, or its place among the other texts; and those, as numerals."""
    point = re.escape(marks[-1])
    plain = as_mask(
        pc.match_substring_regex(words, rf"^-?(?:\d+{point}?\d*|{point}\d+)(?:[eE][-+]?\d{{1,3}})?$")
    )
    values = np.full(len(words), np.nan)
    values[plain] = pc.cast(pc.replace_substring(words.filter(plain), ",", "."), pa.float64()).to_numpy()
    texts = words.filter(~plain).to_pylist()
    # Laboratories bracket a result that is below the limit of quantification, and positive.
    numerals = [
        None if lab and _BRACKETED.fullmatch(text) else numeral(text, marks[-1]) or numeral(text, marks[0])
        for text in texts
    ]
    values[~plain] = [each.value if each and not (each.censor or each.unit) else np.nan for each in numerals]
    places = np.where(np.isnan(values), np.cumsum(~plain) - 1, -1).astype(code_type(len(texts)))
    return values, places, texts, numerals
