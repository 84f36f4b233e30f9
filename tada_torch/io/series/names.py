"""Column names: cleaning them, and what they suggest about a column. Standard library only.

A name is only a suggestion. The reader also checks that the values fit the role.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

_CACHED_NAMES = 1 << 14  # each name is tried for a dozen roles
_TIME_WORDS = (
    "time|timestamp|datetime|date|dateandtime|datetimestamp|epoch|unix|unixtime|unixtimestamp|epochtime|utc"
    "|tstamp|elapsed|elapsedtime|timeelapsed|zeit|zeitstempel|uhrzeit|datum|temps|heure|horodatage|fecha|hora"
    "|tiempo|tijd|время|дата|时间|時間|時刻|日時|日期"
)
_TIME_UNITS = "s|secs?|seconds?|ms|millis|milliseconds|us|μs|micros|ns|mins?|minutes?|h|hrs?|hours?|days?"
_TIME = re.compile(
    rf"(?:utc|gmt|local)?(?:{_TIME_WORDS})(?:(?:in)?(?:{_TIME_UNITS})|utc|gmt|local|unix|epoch)?"
)
_POSSIBLE_TIME = re.compile(rf"t|ds|dt|clock|xvalue|t?(?:{_TIME_UNITS})|year|month")
_MENTIONS_TIME = re.compile(r"time|stamp|epoch|unix|(?:date|(?:created|recorded|measured)(?:at)?)$")
_INDEX = re.compile(
    r"index|idx|id|i|n|no|nr|level0|unnamed\d+|seq|sequence"
    r"|(?:row|record|sample|scan|frame|step|timestep|cycle|obs)(?:id|no|nr|num|number|index)?"
)
_LABEL = re.compile(
    r"(?:is|has)?(?:anomaly|anomalies|anomalous|abnormal|outlier|attack)(?:label|flag)?"
    r"|(?:true|gt|class|fault)?labels?|groundtruth|normalattack|attflag|attacklable|isfault|ytrue"
)
_POSSIBLE_LABEL = re.compile(r"y|gt|target|truth|class|fault|faulty|faultnumber|failure")
_ANNOTATION = re.compile(r"(?:is)?changepoints?|attackp\d|(?:anomaly|attack|fault)(?:type|class|id)")
_WORDY_LABEL = re.compile(
    r"ground ?truth|\b(?:anomaly|anomalous|outlier|(?<!of )attack)\b"
    r"|\b(?:fault|failure|alarm|event|incident|true|truth|expert|manual|class)\b.*\blabels?\b"
    r"|\blabel(?:s|l?ed)?\b.*\b(?:fault|failure|alarm|event|incident)\b"
)
_ID = "(?:name|id|no|nr|num|number|index|key|code|path)"
_TAG = re.compile(
    r"(?:tag|sensor|signal|metric|measure|measurement|variable|var|field|channel|(?:data|pi)?point|item"
    rf"|param|parameter|series|entity|attribute|property|topic|messstelle){_ID}?|name|key|nodeid"
)
_VALUE = re.compile(
    r"(?:v|var|tag|num|numeric|int|float|double|real|string|bool|raw|measure|measured|metric|sensor|mess)?"
    r"(?:value|val|wert|valeur|valor|reading)(?:y|double|float|int|bigint|boolean|varchar)?|(?:dbl|long|bool)v"
)
_MACHINE = re.compile(
    r"(?:machine|maschine|anlage|asset|host|instance|server|device|equipment|turbine|engine|vehicle|station"
    rf"|site|plant|unit|serial){_ID}?|(?:pump|motor|line|well|meter|robot|inverter)(?:name|id|no|nr|number)"
)
_QUALITY_WORDS = "quality|qualität|qual|qc|validity|valid|questionable"
_STATUS_WORDS = "status|flags?|q|good|dataintegrity"
_QUALITY = re.compile(
    rf"(?:^|(?<= ))(?:(?:data|opc|is) )?(?:({_QUALITY_WORDS})|{_STATUS_WORDS})(?: (?:code|flag|detail|id))?$"
    rf"|^({_QUALITY_WORDS}) "
)
_UNIT = re.compile(r"(?:eng|engineering)?units?|uom|eu|egu|unitofmeasure(?:ment)?|einheit")
_CONTROLS = re.compile(
    r"(?:\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)"
    r"|[\x00-\x08\x0e-\x1b\x7f-\x84\x86-\x9f\u202a-\u202e\u2066-\u2069\ufeff]"
)


def clean_name(name: str) -> str:
    """A name without stray spaces, line breaks, byte-order marks, or anything that steers a terminal."""
    return " ".join(_CONTROLS.sub("", unicodedata.normalize("NFC", name)).split())


def unique_names(names: Sequence[str]) -> list[str]:
    """Clean names, with `ch3` for a blank one at position 3, and `flow.1` for a second `flow`."""
    cleaned = [clean_name(name) or f"ch{position}" for position, name in enumerate(names)]
    taken = set(cleaned)
    repeats: dict[str, int] = {}
    unique = []
    for name in cleaned:
        if name in repeats:
            while f"{name}.{repeats[name]}" in taken:
                repeats[name] += 1
            name = f"{name}.{repeats[name]}"
            taken.add(name)
        repeats[name] = 1
        unique.append(name)
    return unique


@lru_cache(maxsize=_CACHED_NAMES)
def name_key(name: str) -> str:
    """A name without letter case, punctuation or a bracketed unit: `Time_Stamp [ms]` is `timestamp`."""
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=.)[(\[].*[)\]]", "", name).casefold())


def is_time_name(name: str) -> bool:
    """`timestamp` or `Time (s)`, but not `response_time`."""
    return _TIME.fullmatch(name_key(name)) is not None


def is_possible_time_name(name: str) -> bool:
    """`t` or `seconds`, which sensors are called too."""
    return _POSSIBLE_TIME.fullmatch(name_key(name)) is not None


def mentions_time(name: str) -> bool:
    """`event_time` or `created_at`, but also `uptime`."""
    return _MENTIONS_TIME.search(name_key(name)) is not None or name.lower().endswith("_ts")


def is_blank_name(name: str) -> bool:
    """No name, or the one that pandas gives a column without one."""
    return re.fullmatch(r"#?|Unnamed: \d+(?:\.\d+)?|__index_level_\d+__", name.strip()) is not None


def is_index_name(name: str) -> bool:
    return is_blank_name(name) or _INDEX.fullmatch(name_key(name)) is not None


def is_label_name(name: str) -> bool:
    """`label` or `is_anomaly`, but not `label_printer_speed`."""
    return _LABEL.fullmatch(name_key(name)) is not None


def is_possible_label_name(name: str) -> bool:
    """`y` or `target`, which sensors are called too."""
    return _POSSIBLE_LABEL.fullmatch(name_key(name)) is not None


def is_annotation_name(name: str) -> bool:
    """`changepoint` and the like: ground truth, though not the labels to score against."""
    return _ANNOTATION.fullmatch(name_key(name)) is not None


@lru_cache(maxsize=_CACHED_NAMES)
def name_words(name: str) -> str:
    """A name as words in lower case: `FT101.OPCQuality` is `ft101 opc quality`."""
    spaced = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def is_wordy_label_name(name: str) -> bool:
    """`Alarm Ground Truth` or `pump_anomaly`: labels, if the column holds only 0 and 1."""
    return _WORDY_LABEL.search(name_words(name)) is not None and not is_annotation_name(name)


def is_tag_name(name: str) -> bool:
    """`tag`, `_field` or `sensor_id`: in a long table, which sensor a row is about."""
    return _TAG.fullmatch(name_key(name)) is not None


def is_value_name(name: str) -> bool:
    """`value` or `floatvalue`: in a long table, the reading."""
    return _VALUE.fullmatch(name_key(name)) is not None


def is_machine_name(name: str) -> bool:
    """`machine`, `host` or `pump_id`: which of several machines a row is about."""
    return _MACHINE.fullmatch(name_key(name)) is not None


def is_id_name(name: str) -> bool:
    """`batch_id` or `RecipeID`, but not `PID` or `grid`."""
    return name_words(name).rpartition(" ")[2] in ("id", "uuid", "guid")


def is_unit_name(name: str) -> bool:
    return _UNIT.fullmatch(name_key(name)) is not None


def split_quality_name(name: str) -> tuple[str, bool] | None:
    """Whose quality a column may hold, as a `name_key`, and whether the name leaves no doubt of it.

    >>> split_quality_name("FT101_Quality"), split_quality_name("Status"), split_quality_name("flow")
    (('ft101', True), ('', False), None)
    """
    words = name_words(re.sub(r"[()\[\]]", " ", name))
    match = _QUALITY.search(words)
    return match and (name_key(words[: match.start()] + words[match.end() :]), bool(match[1] or match[2]))


def in_number_order(names: Sequence[str]) -> list[str]:
    """The names in order if they are the numbers from 0, as pandas calls columns. Otherwise as given."""
    numbers = [str(number) for number in range(len(names))]
    return numbers if set(names) == set(numbers) else list(names)


@lru_cache(maxsize=_CACHED_NAMES)
def suggests_a_role(name: str) -> bool:
    """Whether any test here could make a column of numbers under this name other than a plain channel."""
    whole = (_TIME, _POSSIBLE_TIME, _LABEL, _POSSIBLE_LABEL, _ANNOTATION, _TAG, _MACHINE)
    tests = (mentions_time, is_index_name, is_id_name, is_wordy_label_name, split_quality_name)
    key = name_key(name)
    is_known = any(pattern.fullmatch(key) for pattern in whole) or key.endswith(("label", "failure"))
    return is_known or any(test(name) for test in tests) or name != clean_name(name)


def unit_in_name(name: str) -> str | None:
    """`bar` for `pressure [bar]` or `pressure (bar)`."""
    match = re.fullmatch(r".*\S\s*[(\[]([^()\[\]]+)[)\]]", name)
    return match[1].strip() if match else None
