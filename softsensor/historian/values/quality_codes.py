"""Quality and status columns: which rows may be believed."""

import re
from collections.abc import Callable

import numpy as np

from softsensor.core.names import listing
from softsensor.historian.files.cells import Table
from softsensor.historian.layout.vocabulary import is_error, key, quality_heading
from softsensor.historian.options import Ambiguous, ReadOptions, several
from softsensor.historian.timestamps.microseconds import Mask

_GOOD = re.compile(
    r"good.*|buen[oa]|bon(ne)?|bo[am]|buon[oa]|goed|god|ok(ay)?|valid(ated)?|true|yes|normal|gut|g|a|approved|authori[sz]ed|complete(d)?|final|released|"
    r"accepted|reported|verified|reviewed|done|pass(ed)?|(in|out)(of)?spec|o(n|ff)spec|oos|retest(ed)?|modified"
)
_POOR = re.compile(
    r"(bad|uncertain|suspect|error|cancel|reject|invalid|doubt).*|false|no|notok|nok|stale|schlecht|b|u|x|r|"
    r"mal[oa]|mauvaise?|ruim|slecht|substituted|incomplete|preliminary|unauthori[sz]ed|notapproved|onhold|withdrawn|superseded|deleted"
)
_Rule = Callable[[int], bool]
_SCHEMES: dict[str, _Rule] = {
    "opcda": lambda code: code >= 0 and code & 0xC0 == 0xC0,
    "opcua": lambda code: code & 0xC0000000 == 0,
    "any": lambda code: True,
}
_BY_HEADING: dict[str, _Rule] = {
    **dict.fromkeys(["opcquality", "qualitydetail"], _SCHEMES["opcda"]),
    # IP.21 adds 4 to the status of a value that was modified.
    **dict.fromkeys(["iptrendqstatus", "qstatus"], lambda code: code in (0, 4)),
    **dict.fromkeys(["validity", "valid", "good", "isgood"], lambda code: code == 1),
    **dict.fromkeys(["confidence", "conf"], lambda code: code == 100),
    "dataintegrity": lambda code: code == 192,
    "questionable": lambda code: code == 0,
}


def _code(text: str) -> int | None:
    if re.fullmatch(r"-?\d{1,12}([.,]0*)?", text):
        return int(re.split("[.,]", text)[0])
    return int(text, 16) if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", text) else None


def _verdict(text: str) -> bool | None:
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
    return len(plain) > len(sample) / 2 and any(map(_verdict, plain))


def looks_like_quality(sample: list[str], *, any_codes: bool) -> bool:
    """Tell a column of quality from a measurement or an equipment state that has a like heading."""
    codes = [_code(text) for text in sample]
    if sample and None not in codes:
        return any_codes or (192 in codes and len(set(codes)) < 8)
    if says_good_or_bad(sample) or (any_codes and all(len(text) == 1 for text in sample)):
        return True
    verdicts = [_verdict(text) for text in sample if _code(text) is None and not is_error(text)]
    words = {key(text) for text in sample}
    # Letters, and true or false, are as likely to be grades or states.
    clear = any_codes or any(len(word) > 1 and word not in ("true", "false", "yes", "no") for word in words)
    return None not in verdicts and clear and (bool(verdicts) or "bad" in words)


def poor_rows(table: Table, column: int, has_value: Mask, options: ReadOptions) -> Mask:
    """Mark the rows whose quality is bad or uncertain. An empty quality cell counts as good."""
    rows, texts = table.columns[column].labels()
    given = [part.strip() for each in several(options.good_quality) for part in str(each).split(",")]
    scheme = key(given[0]) if len(given) == 1 and key(given[0]) in _SCHEMES else None
    if given and scheme is None:
        good = [_is_among(text, given) for text in texts]
    elif scheme == "any":
        good = [True] * len(texts)
    else:
        # What a code means matters only where there is a value to believe or not.
        in_use = [texts[i] for i in np.unique(rows[has_value & (rows >= 0)])]
        rule = _SCHEMES[scheme] if scheme else _detect(table, column, in_use, options)
        inverted = key(table.names[column]) == "questionable"
        good = [
            rule(code) if (code := _code(text)) is not None else bool(_verdict(text)) != inverted
            for text in texts
        ]
    if not all(good):
        accepted, refused = (
            [t for t, ok in zip(texts, good, strict=True) if ok == side] for side in (True, False)
        )
        note = f"In {table.name(column)!r}, good is {listing(accepted)}; not good is {listing(refused)}."
        table.notes.append(note)
    return ~np.array([*good, True])[rows]


def _is_among(text: str, given: list[str]) -> bool:
    codes = list(map(_code, given))
    if _code(text) is not None:
        return _code(text) in codes
    return key(text) in map(key, given) if None in codes else bool(_verdict(text))


def _detect(table: Table, column: int, texts: list[str], options: ReadOptions) -> _Rule:
    heading = table.name(column)
    codes = {code for text in texts if (code := _code(text)) is not None}
    strange = [text for text in texts if _code(text) is None and _verdict(text) is None]
    remedy = f"or {options.spell('quality_column', 'none')} to ignore the column"
    if strange:
        raise Ambiguous(
            f"The quality column {heading!r} holds {listing(strange)}, which may be good or bad. List the "
            f"good ones among {listing(texts)} with {options.spell('good_quality')}; give it 'none' if only "
            f"empty cells are good, {remedy}."
        )
    _, word = quality_heading(heading) or ("", "")
    if word in _BY_HEADING:
        return _BY_HEADING[word]
    if any(abs(code) >= 2**30 for code in codes) and 192 not in codes:
        return _SCHEMES["opcua"]
    # Systems that count both 0 and 192 as good have no use for the other OPC DA codes below 192.
    zero_is_bad = 0 not in codes or codes & set(range(4, 92, 4))
    # Ignition's 500, stale, would pass for good.
    foreign = any(code < 0 or (code > 255 and _SCHEMES["opcda"](code)) for code in codes)
    if not codes or (codes & {192, 216} and zero_is_bad and not foreign):
        return _SCHEMES["opcda"]
    raise Ambiguous(
        f"The quality column {heading!r} holds the codes {listing(sorted(codes))}, and their meaning is "
        "ambiguous: 0 is bad in OPC DA and WinCC, but good in OPC UA, IP.21, Ignition and Wonderware. List "
        f"the good codes, such as {options.spell('good_quality', '192')} or '0,192'; or give 'opc-da' or "
        f"'opc-ua', {remedy}."
    )
