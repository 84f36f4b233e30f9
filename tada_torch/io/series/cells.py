"""What one cell of text means. Standard library only, so that a stream can use it row by row."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

from tada_torch.io.series._durations import UNIT_SECONDS

MISSING_WORDS = frozenset(
    {
        *("", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", "*", "\\n"),
        *("nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"),
        *("na", "n/a", "n.a.", "<na>", "nat", "null", "(null)", "none", "nil", "missing", "undefined"),
        # Spreadsheets
        *("#n/a", "#na", "#n/a n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv"),
        # Process historians
        *("bad", "bad input", "bad data", "bad value", "no data", "no sample", "no result", "i/o timeout"),
        *("comm fail", "calc failed", "scan off", "shutdown", "intf shut", "pt created", "configure"),
        *("not connect", "out of serv", "over range", "under range", "arc off-line", "unit down"),
        *("error", "err", "invalid", "failed", "offline", "timeout"),
    }
)
BOOLEAN_WORDS = {
    **dict.fromkeys(("true", "yes", "on", "open", "wahr", "vrai", "verdadero"), 1.0),
    **dict.fromkeys(("false", "no", "off", "closed", "falsch", "faux", "falso"), 0.0),
}
# Sensors are called `run` or `high` too, so these are values only in a column of such words.
_OFF_WORDS = (
    "stopped stop idle standby man manual hand local inactive disabled low lo down close shut offline "
    "disconnected unloaded reverse rev reset aus zu arrêt"
)
_ON_WORDS = (
    "running run started start auto automatic remote active enabled high hi up opened online "
    "connected loaded forward fwd set ein auf marche"
)
STATE_WORDS = dict.fromkeys(_OFF_WORDS.split(), 0.0) | dict.fromkeys(_ON_WORDS.split(), 1.0) | BOOLEAN_WORDS

OPC_GOOD = 192
_OPC_UA_UNCERTAIN, _OPC_UA_BAD = 1 << 30, 1 << 31
_GOOD_QUALITY = ("good", "gut", "uncertain")
_BLANK_QUALITY = ("na", "n/a", "null", "none", "--")
_BAD_QUALITY = ("bad", "schlecht", "invalid", "not good", "fail", "stale", "suspect", "questionable")

_PREFIXES = {
    **{"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "": 1.0},
    **{"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15},
    **{prefix: 1024.0**power for power, prefix in enumerate(("Ki", "Mi", "Gi", "Ti", "Pi"), 1)},
}
_PREFIXED = re.compile(
    rf"({'|'.join(_PREFIXES)}) ?"
    r"((?:B|b|bit|bps|Bps|W|Wh|VA|var|V|A|Ah|Hz|Pa|bar|g|m|l|L|N|Nm|J|Ω|p|ops|req)(?:/\w+)?)"
)
_COUNT_SUFFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "Bil": 1e9}

MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIMESTAMP = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}(?!\d)|\d{4}([-/.])\d{1,2}\2\d|\d{4}-\d\d$|\d{8}[T_ ]\d\d:?\d\d"
    # Three numbers with spaces between are a date only with a year of our era, or before a time of day.
    r"|(?:\d\d?\.? \d\d?\.? (?:19|20)\d\d|(?:19|20)\d\d\.? \d\d?\.? \d\d?)\.?$"
    r"|\d{1,4}\.? \d\d?\.? \d{1,4}\.?[T_, ]+\d\d?(?::|[-.]\d\d[-.])\d\d"
    rf"|(?:\d+ days?,? )?\d+:\d\d"
    rf"|(?:[a-z]+,? )?(?:\d{{1,4}}[-/. ]*{MONTH_NAME}|{MONTH_NAME}\.? +\d\d?)[-/., ]+\d",
    re.IGNORECASE,
)
_DIGITS = {
    ".": re.compile(r"(?:\d+|[1-9]\d{0,2}(?:[, ']\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?|\.\d+"),
    ",": re.compile(r"(?:\d+|[1-9]\d{0,2}(?:[. ']\d{3})+)(?:,\d+)?|,\d+"),
}
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_SIGNED = re.compile(r"([-+]?)([\d.,][\d.,' ]*)(?:[ed]([-+]?\d+))?", re.IGNORECASE)
_QUANTITY = re.compile(r"([$€£]?) ?([-+]?\d[\d.,]*) ?((?:[KM] )?(?:[^\W\d_]|[%°$€£/]){0,7})")
_INFINITY = re.compile(r"[-+]?(?:inf|infinity|\u221e|1\.#inf)", re.IGNORECASE)
_NO_COMMENT = re.compile(r"#(?:\s*[,;|\t]|[A-Z/0]+[!?]|N/?[AV]\b)")  # a column called #, or #DIV/0!
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING_WORDS


def is_timestamp(text: str) -> bool:
    """Whether a cell starts like a date or a time of day."""
    return _TIMESTAMP.match(text.strip()) is not None


def is_value(text: str) -> bool:
    """Whether a cell is a number, true or false, or a timestamp, rather than a name or a remark."""
    return bool(readings(text)) or is_timestamp(text)


def is_any_value(text: str) -> bool:
    """True also for a number with a unit."""
    return is_value(text) or split_unit(text) is not None


def readings(text: str) -> dict[str, float]:
    """The number that a cell spells under each decimal mark that fits it.

    `1,5` gives `{",": 1.5}`, `1,234` gives `{".": 1234, ",": 1.234}` and a word gives nothing.
    """
    text = text.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    if match := _SIGNED.fullmatch(text):
        sign, digits, exponent = match.groups()
        found = {}
        for mark, pattern in _DIGITS.items():
            is_grouped = any(character != mark and not character.isdigit() for character in digits)
            if pattern.fullmatch(digits) and not (is_grouped and exponent):
                bare = re.sub(rf"[^\d{mark}]", "", digits) if is_grouped else digits
                found[mark] = float(f"{sign}{bare.replace(',', '.')}e{exponent or 0}")
        return found
    if _INFINITY.fullmatch(text):
        return dict.fromkeys(".,", -math.inf if text.startswith("-") else math.inf)
    return dict.fromkeys(".,", BOOLEAN_WORDS[text.lower()]) if text.lower() in BOOLEAN_WORDS else {}


def parse_number(text: str, decimal: str = ".") -> float | None:
    """The number in a cell, NaN for a missing value, or None for anything else.

    `decimal` settles only cells that can be read both ways, such as `1,234`.
    """
    if decimal == "." and _PLAIN.fullmatch(text):  # Most cells of a stream, at a fraction of the cost.
        return float(text)
    if is_missing(text):
        return math.nan
    found = readings(text)
    return found.get(decimal, next(iter(found.values()), None))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    marks: set[str] = set()
    for cell in cells:
        # Exponent notation comes from programs, whatever the locale of the cells around it.
        if ("," in cell or ("." in cell and "e" not in cell)) and len(found := readings(cell)) == 1:
            marks.update(found)
    return marks


def is_comment(text: str) -> bool:
    """Whether a line, or the first cell of one, opens a comment or a Markdown code fence."""
    text = text.lstrip()
    return text.startswith(("#", "//", "% ", "```")) and not _NO_COMMENT.match(text)


def split_unit(text: str) -> tuple[str, str] | None:
    """`12.5 %` as `("12.5", "%")`, or None for a cell that is not a number with a unit."""
    match = _QUANTITY.fullmatch(text)
    return (match[2], match[1] + match[3]) if match and match[1] + match[3] else None


def unit_factor(unit: str, target: str) -> float | None:
    """What turns a number in `unit` into one in `target`, or None if they measure different things.

    >>> unit_factor("GiB", "MiB"), unit_factor("s", "ms"), unit_factor("kW", "bar")
    (1024.0, 1000.0, None)
    """
    if unit == target:
        return 1.0
    for sizes in (UNIT_SECONDS, _COUNT_SUFFIXES):
        if unit in sizes and target in sizes:
            return sizes[unit] / sizes[target]
    have, want = _PREFIXED.fullmatch(unit), _PREFIXED.fullmatch(target)
    return _PREFIXES[have[1]] / _PREFIXES[want[1]] if have and want and have[2] == want[2] else None


def state_values(words: Collection[str]) -> dict[str, float] | None:
    """0 and 1 for the words of a two-state channel, given in lower case, or None if they are no such words.

    Two words of no known meaning go by the alphabet.

    >>> state_values({"running", "stopped"})
    {'stopped': 0.0, 'running': 1.0}
    """
    ordered = sorted(words, key=lambda word: (STATE_WORDS.get(word, 0.5), word))
    if len(ordered) == 2:
        return dict(zip(ordered, (0.0, 1.0), strict=True))
    if len(ordered) == 1 and ordered[0] in STATE_WORDS:
        return {ordered[0]: STATE_WORDS[ordered[0]]}
    return None


def is_quality_mark(text: str) -> bool:
    """Whether a cell is a quality under any heading: `Good`, `Bad_NoCommunication` or OPC's 192."""
    return text.strip().lower().startswith((*_GOOD_QUALITY, "bad")) or parse_number(text) == OPC_GOOD


def good_quality_code(counts: Mapping[float, int], name: str = "", are_flags: bool = False) -> float | None:
    """The code for good in a column with this name, from how often each code occurs. None if in doubt.

    `are_flags` says that most readings have no code, so that a lone one is the exception and not the rule.
    """
    if any(OPC_GOOD <= code < 256 for code in counts):
        return OPC_GOOD
    if "questionable" in name.lower() or any(abs(code) >= _OPC_UA_UNCERTAIN for code in counts):
        return 0
    if set(counts) <= {0, 1} and re.search("valid|good", name.lower()):
        return 1
    if 100 in counts and all(0 <= code <= 100 for code in counts):  # per cent
        return 100
    return None if len(counts) > 1 or (counts and are_flags) else next(iter(counts), 0)


def is_blank_quality(text: str) -> bool:
    """`NULL` says nothing about a reading, where `No Data` says that it is bad."""
    word = text.strip().lower()
    return is_missing(word) and (len(word) < 3 or word.lstrip("#<(").startswith(_BLANK_QUALITY))


def is_unlisted_quality(text: str, good: Iterable[str]) -> bool:
    """Whether a quality cell is neither blank nor one of the codes or words that the user calls good."""
    return not is_blank_quality(text) and quality_key(text) not in map(quality_key, good)


def quality_key(text: str) -> str:
    return text.strip().lower().removesuffix(".0")


def is_bad_quality(text: str, good_code: float = OPC_GOOD) -> bool:
    """Whether a quality cell says that its reading is not to be used. Blank and uncertain ones do not."""
    word = text.strip().lower()
    code = parse_number(word)
    if code is None or not math.isfinite(code):
        return word.startswith(_BAD_QUALITY) or (is_missing(word) and not is_blank_quality(word))
    if good_code == OPC_GOOD:
        return code < 64 or code >= _OPC_UA_BAD
    return code != good_code and not _OPC_UA_UNCERTAIN <= code < _OPC_UA_BAD
