"""Numbers as people and programs write them: decimal marks, grouped digits, limits and units."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from softsensor.core.arrays import Array
from softsensor.core.errors import InputError
from softsensor.historian.files.cells import Codes, Table, as_mask, encode
from softsensor.historian.layout.vocabulary import is_unit
from softsensor.historian.options import Ambiguous, ReadOptions

_SPACES = " '’\xa0\u202f\u2009"
# Full-width digits and signs, and the no-break space.
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0xA0: 0x20}
_OTHER = {".": ",", ",": "."}
_BEFORE, _AFTER = r"^[(<>≤≥=\"' +−–-]*", r"(?:[ \xa0]*[^\d.,:/ \xa0].*)?$"
_NUMERAL = re.compile(
    rf"=?[\"']?(?P<censor>[<>]=?|[≤≥])?\s*(?P<sign>[-+−–]?)\s?"
    rf"(?P<digits>\d{{1,3}}(?:[{_SPACES}]\d{{3}})+(?:[.,]\d*)?|\d[\d.,]*|[.,]\d+)"
    r"(?:[eEdD](?P<power>[-+−]?\d{1,4}))?(?P<minus>-?)\"?\s*(?P<unit>[^\d.,:/-].*)?",
    re.ASCII | re.DOTALL,
)
# A negative number, as accountants write it.
_BRACKETED = re.compile(r"\((\d[\d.,]*\d)\)")


def _proof(mark: str) -> str:
    """Return the pattern of numbers that make sense only with ``mark`` as the decimal mark."""
    point, other = re.escape(mark), re.escape(_OTHER[mark])
    shapes = (
        rf"(?:0?|\d{{4,}}){point}\d+",
        rf"\d+{point}(?:\d{{1,2}}|\d{{4,}})",
        rf"\d+{point}\d+[eEdD][-+]?\d+",
        rf"\d{{1,3}}(?:[{other}{_SPACES}]\d{{3}})+{point}\d+",
        rf"\d{{1,3}}(?:{other}\d{{3}}){{2,}}",
    )
    return f"{_BEFORE}(?:{'|'.join(shapes)}){_AFTER}"


def _doubt(mark: str) -> str:
    return rf"{_BEFORE}[1-9]\d{{0,2}}{re.escape(mark)}\d{{3}}(?:[ \xa0]*[^\d.,:/ \xa0eEdD].*)?$"


def proven_marks(texts: pa.ChunkedArray | None) -> set[str]:
    """Return the decimal marks that some of ``texts`` prove."""
    if texts is None:
        return set()
    # Arrow searches null cells too.
    texts = texts.drop_null()
    return {mark for mark in ".," if pc.any(pc.match_substring_regex(texts, _proof(mark))).as_py()}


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
    if parts is None or (parts["unit"] and not is_unit(parts["unit"].strip())):
        return None
    whole, _, fraction = parts["digits"].partition(mark)
    grouped = re.fullmatch(rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACES}]\d{{2,3}})*.\d{{3}}|\d*", whole)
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


def decimal_marks(table: Table, columns: list[int], options: ReadOptions) -> dict[int, str]:
    """Return each column's decimal mark: the one it proves, or else the one that the others prove."""
    if options.decimal:
        return dict.fromkeys(columns, options.decimal)
    own = {column: proven_marks(table.columns[column].texts) for column in columns}
    everywhere = set().union(*own.values(), table.decimal or "")
    marks = {}
    for column in columns:
        cells = table.columns[column]
        known = own[column] | set(table.decimal or "" if cells.numbers is not None else "") or everywhere
        if len(known) != 1 and cells.texts is not None:
            _refuse_doubt(table, column, ".," if known or table.dots_may_group else ",", options)
        marks[column] = "".join(sorted(known)) or "."
    if "," in everywhere:
        table.notes.append(f"Numbers have decimal commas{' and decimal points' * ('.' in everywhere)}.")
    return marks


def _refuse_doubt(table: Table, column: int, marks: str, options: ReadOptions) -> None:
    for mark in marks:
        doubtful = as_mask(pc.match_substring_regex(table.columns[column].texts, _doubt(mark)))
        if doubtful.any():
            raise Ambiguous(
                f"{table.quote(column, int(doubtful.argmax()))} of {table.name(column)!r} is ambiguous: "
                f"{mark!r} may be the decimal mark or a thousands separator, and no other number settles it. "
                f"Give the decimal mark: {options.spell('decimal', ',')} or {options.spell('decimal', '.')}."
            )


def parse_numbers(table: Table, column: int, marks: str, options: ReadOptions) -> Parsed:
    """Read a column whose decimal mark is ``marks``, or either if that holds both."""
    cells = table.columns[column]
    if cells.texts is None:
        return Parsed(np.full(cells.size, np.nan) if cells.numbers is None else cells.numbers)
    rows, written = np.flatnonzero(as_mask(cells.texts.is_valid())), cells.texts.drop_null()
    point = re.escape(marks[-1])
    is_plain = pc.match_substring_regex(written, rf"^-?(?:\d+{point}?\d*|{point}\d+)(?:[eE][-+]?\d{{1,3}})?$")
    plain = as_mask(is_plain)
    numbers = np.full(cells.size, np.nan) if cells.numbers is None else cells.numbers.copy()
    dotted = pc.replace_substring(written.filter(is_plain), ",", ".")
    numbers[rows[plain]] = pc.cast(dotted, pa.float64()).to_numpy()
    rows = rows[~plain]
    places, texts = encode(written.filter(pc.invert(is_plain)))
    if not texts:
        return Parsed(numbers)
    codes = np.full(cells.size, -1, np.int32)
    codes[rows] = places
    numerals = [numeral(text, marks[-1]) or numeral(text, marks[0]) for text in texts]
    _refuse_other_mark(
        table,
        column,
        codes,
        [n is None and is_numeral(t) for n, t in zip(numerals, texts, strict=True)],
        options,
    )
    if options.lab:
        # Laboratories bracket a result that is below the limit of quantification, and positive.
        numerals = [None if _BRACKETED.fullmatch(t) else n for n, t in zip(numerals, texts, strict=True)]
    bare = np.array([n.value if n and not (n.censor or n.unit) else np.nan for n in numerals])[places]
    numbers[rows] = bare
    codes[rows[~np.isnan(bare)]] = -1
    return Parsed(numbers, codes, tuple(texts), tuple(numerals))


def _refuse_other_mark(
    table: Table, column: int, codes: Codes, foreign: list[bool], options: ReadOptions
) -> None:
    if not (options.decimal and any(foreign)):
        return
    rows = np.array([*foreign, False])[codes]
    if rows.sum() > 0.2 * table.columns[column].filled().sum():
        raise InputError(
            f"{table.quote(column, int(rows.argmax()))} of {table.name(column)!r} is no number with the "
            f"decimal mark {options.decimal!r}. Give {options.spell('decimal', _OTHER[options.decimal])}."
        )
