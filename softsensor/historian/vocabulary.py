"""The words that exports use for their columns, their errors and their units."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache


@lru_cache(maxsize=4096)
def key(text: str) -> str:
    """Reduce a heading to its letters and digits, without case, accents or a bracketed ending."""
    return _letters(re.sub(r"(?<=\S)\s*[(\[].*[)\]]\s*$", "", text))


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold()))


def ranked(names: Sequence[str], columns: Iterable[int], words: Sequence[str]) -> list[int]:
    """Return those of ``columns`` that are headed by one of ``words``, in the order of the words."""
    found = [(words.index(key(names[i])), i) for i in columns if key(names[i]) in words]
    return [i for _, i in sorted(found)]


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


# Each list is in order of preference.
# The lists ending in _ONLY have the headings that mean nothing else.
TAG_ONLY = _words(
    "tagname tag tagpath varname variablename pointname signalname itemname sensorname fullname tagid "
    "tagindex pointid itemid sensorid signalid valueid nodeid variable"
)
TAG = TAG_ONLY + _words(
    "signal sensor channel attribute metric series item point field name path messstelle etiqueta"
)
ANALYSIS = _words(
    "analysis analysiscode analysisname test testname testcode parameter parametername param property "
    "determinand determination characteristicname characteristic assay measurand analyse analisis"
)
COMPONENT = _words("component componentname analyte analytename resultname compound")
SAMPLE_POINT = _words(
    "samplepoint samplingpoint samplepointname samplelocation samplinglocation commonname locationname "
    "location monitoringlocation locationcode stream station site probenahmestelle entnahmestelle "
    "probenstelle puntodemuestreo pointdeprelevement"
)
# These tell streams apart too, if there is no sample point and their labels recur.
PRODUCT = _words(
    "product productname material samplename sample sampledescription source equipment area plant"
)
ASSET = _words("asset assetname element elementname device devicename machine node server")
EQUIPMENT = _words(
    "tank line train reactor kiln column well vessel boiler furnace turbine meter unitid unitno"
)
VALUE = _words(
    "value varvalue tagvalue iptrendvalue ipvalue result combinationresult reportedresult reportedvalue "
    "formattedentry finalresult testresult resultvalue resultmeasurevalue numericresult numericvalue "
    "measuredvalue rawvalue floatvalue realvalue doublevalue intvalue entry val reading measurement "
    "measured wert messwert ergebnis valeur resultat valor resultado verdi"
)
# Databases keep a column for each type of value, and fill one of them on each row.
_TYPES = "int|integer|long|float|real|double|numeric|string|text|bool|boolean|digital|discrete|v|s"
TYPED_VALUE = re.compile(f"(?:{_TYPES})(?:value|result)|(?:value|result)(?:{_TYPES})")
QUALITY_ONLY = _words(
    "opcquality qualitydetail iptrendqstatus qstatus validity confidence conf good isgood valid"
)
QUALITY = QUALITY_ONLY + _words(
    "quality qualitycode dataintegrity dataquality qualityflag statuscode resultstatus teststatus status "
    "samplestatus iptrendqlevel qlevel sts questionable qualitat qualite calidad qualidade qualita "
    "kwaliteit kvalitet flag"
)
# Columns of true and false, which mean the same whatever the codes beside them mean.
QUALITY_FLAGS = _words("good isgood valid questionable")
_QUALITY_HEADING = re.compile(rf"(.*?)({'|'.join(QUALITY)}|st|q)\d*|(quality|status|q)(.+)")
# What quality is of, when it is of whichever value stands beside it.
_ANY_VALUE = _words("value data parameter collection result sample tag point row record approval")
# Laboratories write U or ND for "not detected at this limit".
CENSORS = dict.fromkeys(_words("< <= ≤ U ND LT BDL"), "<") | dict.fromkeys(_words("> >= ≥ GT"), ">")
QUALIFIER = _words("resultletter resultqualifier qualifier operator sign prefix modifier censor remarkcode")
UNIT = _words(
    "uom engunits engunit ipengunits engineeringunits eu analysisunit resultunit resultunits unitofmeasure "
    "unitsabbreviation units unit einheit unite unidad enhet"
)
DESCRIPTION = _words(
    "description descriptor desc tagdescription ipdescription beschreibung bezeichnung descripcion"
)
REMARK = _words("comment comments note notes remark remarks annotation annotations analyst user")
# Text that stands beside a value without naming its tag.
CONTEXT = REMARK + _words("state mode operator method shift")
COUNTER = _words(
    "index unnamed0 row rowid no nr n id sample sampleno sampleid samplenumber observation obs record "
    "recordno seqno sequence recordnumber recno rec rn scan scanno scannumber sweep counter lineno rowno "
    "rownumber rownum seq"
)
SAMPLE_ID = _words("sampleid sampleno samplenumber labid labno labnumber limsid limsno textid")
ELAPSED = _words("xvalue elapsed elapsedtime elapsedseconds elapsedsec reltime relativetime timeelapsed")
PERIOD = _words(
    "period interval shift hours timeperiod timeinterval timerange slot zeitraum schicht periode mtu "
    "hour stunde heure hora periodo intervall turno poste ploeg skift"
)
MONTH = _words("month yearmonth period monat mois mes maand")
UTC_OFFSET = _words(
    "utcoffset gmtoffset tzoffset timezoneoffset timeoffset offsetutc offsetfromutc timezone tz tzcd zeitzone"
)
# The labels of header rows that number the channels, and the statistics that loggers write beside the units.
CHANNEL = _words("ch chno channel channelno channelnumber chan kanal")
STATISTICS = _words(
    "min max avg average mean smp sample tot total sum std stdev wvc tmx tmn smm inst minimum maximum"
)
TIME_SPANS = _words("seconds sec minutes hours")
# The headings of a log of alarms or events.
EVENT = _words(
    "message messagetext msg event eventtype eventtext eventtime eventid eventclass alarm alarmtext "
    "alarmtype alarmstate severity priority acknowledged meldetext meldung"
)

_TIME = (
    "date|time|stamp|ts|epoch|unix|ticks|filetime|datum|zeit|uhrzeit|stempel|fecha|hora|heure|horodatage|"
    "dato|tid|tijd"
)
_BESIDE_TIME = (
    "t|and|of|at|on|utc|gmt|local|string|ms|s|sec|seconds|min|minutes|h|hours|days|serial|excel|elapsed|"
    "event|trigger|iptrend|source|server|start|end|sampled?|sampling|collect(?:ion|ed)|record|log|punkt"
)
_TIME_NAME = re.compile(
    f"(?:{_BESIDE_TIME})*(?:{_TIME})(?:{_TIME}|{_BESIDE_TIME})*|sampled(?:at|on)?|collected"
)
SAMPLED = re.compile("sampl|collect|drawn|taken|probe|prelev")
RESULTED = re.compile(
    "result|report|approv|releas|complet|authori[sz]|validat|enter|availab|arriv|analy[sz]|test"
)


def names_time(heading: str) -> bool:
    """Say whether a heading means the row's time, as "Sample date" does and "Residence time" does not."""
    return len(heading) < 60 and _TIME_NAME.fullmatch(key(heading)) is not None


def quality_heading(heading: str) -> tuple[str, str] | None:
    """Split a heading such as "TI101 Quality" into whose quality it is, or "", and its word for quality."""
    for name in (key(heading), _letters(heading)):
        if found := _QUALITY_HEADING.fullmatch(name):
            stem, word = (found[1], found[2]) if found[2] else (found[4], found[3])
            return "" if stem in _ANY_VALUE else stem, word
    return None


def is_generic(heading: str) -> bool:
    """Say whether a heading tells what a column is, as Value and Quality do, but not whose."""
    return key(heading) in VALUE + QUALITY


ERROR_PHRASES = (
    *("Comm Fail", "Bad Input", "Not Connect", "Scan Timeout", "I/O Timeout", "Calc Failed", "Pt Created"),
    *(
        "No Data",
        "No Result",
        "No Sample",
        "Over Range",
        "Under Range",
        "Out of Serv",
        "Scan Off",
        "Intf Shut",
    ),
    *("Arc Off-line", "Bad Total", "Bad Output", "Bad Quality", "Calc Off", "Unit Down", "Equip Fail"),
    *("Not Connected", "No Value", "Not Available", "Not Detected", "In Progress", "No Lab Data"),
    *("Set to Bad", "DCS failed", "Access Denied", "Invalid Data", "Calc Timeout", "Calc Crash", "Bad Narg"),
    *("Calc Overflw", "Inp OutRange", "Coercion Failed", "Invalid Float", "Invalid Path", "Wrong Type"),
    *("ISU Saw No Data", "Future Data Unsupported", "Bad Lab Data", "DST Back", "DST Forward", "Overflow st"),
    *("Underflow st", "Sensor Fault", "Sensor Failure", "Device Failure", "Comm Error", "Out of Service"),
)
_ERRORS = {key(phrase) for phrase in ERROR_PHRASES} | set(
    _words(
        "bad configure shutdown error err failed invalid timeout overflow underflow questionable null none "
        "nan na nat nd ns inf infinity missing undefined unknown pending scratched cancelled canceled "
        "rejected void tbd lod loq bdl mdl title noeventsfound resizetoshowallvalues tagnotfound "
        "doubtful snapfix filtered substituted"
    )
)
_ERROR_SHAPE = re.compile(r"\[-?\d+\].*|#.*|-?1[.,]#.*|[^\w%°‰]+|\\N", re.DOTALL)
# What a spreadsheet shows for a date whose formula, copied down past the data, gives 0.
NO_DATE = "00:00:00"
_STATISTIC = (
    r"(?:grand |sub-?)?totals?|sum(?:me|mary)?|average|avg|mean|median|min(?:imum)?|max(?:imum)?|count|"
    r"std\.?|st(?:andar)?d\.? ?(?:dev(?:iation)?|error)|stdev|variance|"
    r"mittel(?:wert)?|gesamt|moyenne|promedio"
)
_SUMMARY = re.compile(rf"(?i)\W*(?:(?:dai|week|month|hour)ly |day |shift )?(?:{_STATISTIC})(?: values?)?\W*")
# The same, to be searched for by Arrow within a cell such as "14/05/2024 Total".
SUMMARY_WORD = rf"(?i)(^|[^a-z])(({_STATISTIC})s?|statistics)([^a-z]|$)"
LABORATORY = re.compile(
    r"(?i)(?<![a-z])(labs?|labor[a-z]*|lims|analyses|samples)(?![a-z])|(?-i:Lab(?=[A-Z]))"
)
LABORATORY_HEADING = re.compile("analys|^test|^sample(point|id|no|number|d$)|samplingpoint|determinand|assay")


def is_summary(text: str) -> bool:
    """Say whether a cell labels a row of totals or statistics."""
    return _SUMMARY.fullmatch(text) is not None


def is_error(text: str) -> bool:
    """Say whether a cell is one of the texts that systems write in place of a value."""
    return _ERROR_SHAPE.fullmatch(text) is not None or key(text) in _ERRORS


_UNIT_ATOM = (
    r"(?:deg(?:rees?)?\.? ?|[°º] ?)[cfkr]?|[℃℉cfk%‰1-]|(?:mol|wt|vol|mass|w|v|m) ?[-.]?%|% ?[a-z]+|"
    r"pct|percent|"
    r"[kmµμunhcdg]?(?:g|l|m|s|pa|bar|w|wh|j|v|a|mol|hz|n|va|var|cal|p|st)[23²³]?|"
    r"[ns]m[3³]|(?:bar|psi|kpa) ?\(?[agd]?\)?|"
    r"pp[mb][vw]?|t|tons?|tonnes?|k?lbs?|h|hr|min|sec|d|day|rpm|gp[mhd]|mgd|[sa]?cf[mh]|m*scfd?|bbl|k?bpd|gal|"
    r"ft[23³]?|in|(?:mm|in) ?(?:hg|h2o|wc)|atm|torr|ph|ntu|cfu|mpn|100 ?ml|m*btu|frac(?:tion)?|amps?|api|tph|"
    r"m?volts?|met(?:er|re)s?|seconds?|minutes?|hours?|lit(?:er|re)s?|watts?|k?ohms?|celsius|kelvin"
)
_UNIT = re.compile(rf"(?i)(?:{_UNIT_ATOM})?(?: ?[/·*] ?(?:{_UNIT_ATOM}))*")


def is_unit(text: str) -> bool:
    """Say whether a cell is an engineering unit, bare or in brackets."""
    return 0 < len(text) < 24 and _UNIT.fullmatch(bare_unit(text)) is not None


def bare_unit(text: str) -> str:
    """Return a unit without the brackets round it."""
    return text[1:-1].strip() if text[:1] + text[-1:] in ("()", "[]") else text


def unit_in_name(name: str) -> str:
    """Return the unit in a name such as ``TI101 (°C)``, or nothing."""
    ending = re.search(r"(?<=\S)\s*(\(.*\)|\[.*\])$", name)
    return bare_unit(ending[1]) if ending and is_unit(ending[1]) and ending[1][1:-1] != "1" else ""


def same_unit(first: str, second: str) -> bool:
    """Say whether two spellings are one unit, or one of them is not given."""

    def plain(unit: str) -> str:
        unit = re.sub(r"\s", "", unicodedata.normalize("NFKC", unit.replace("º", "°")))
        # The case of a leading m tells milli from mega.
        mega = re.match(r"M(Pa|W|J|V)", unit) is not None
        return "M" * mega + re.sub(r"deg(rees?)?\.?|°", "", unit.casefold()).replace("μ", "u")

    return not first or not second or plain(first) == plain(second)
