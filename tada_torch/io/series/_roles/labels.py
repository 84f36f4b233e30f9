"""Finding the label column and turning it into zeros and ones."""

import numpy as np
import pyarrow.compute as pc

from tada_torch.io.series import names
from tada_torch.io.series._options import hint
from tada_torch.io.series._readings import Recording
from tada_torch.io.series._roles.columns import Columns
from tada_torch.io.series._table import counted, is_text, listed, shown
from tada_torch.io.series._text.numbers import VERDICTS, Numbers
from tada_torch.io.series.cells import is_missing, parse_number

_HEALTHY_WORDS = {"normal", "ok", "good", "benign", "nominal", "healthy", "inlier", "natural"}
_NORMAL_WORDS = _HEALTHY_WORDS | {"no attack", "n"}
_ANOMALOUS_WORDS = VERDICTS | {"bad", "x", "y"}  # these three are verdicts only in a label column
_MAX_CLASSES = 32


def take_labels(columns: Columns, recording: Recording) -> int | None:
    """Give the recording its labels, and return their position. Other ground truth is left out."""
    found = [position for position in columns.unreserved() if _is_label_column(columns, position)]
    found.sort(key=lambda position: not names.is_label_name(columns.header[position]))
    if columns.options.label_column is None:
        # Beside a plain label column, `y` or `fault` is more likely a switch than a second truth.
        found[1:] = [position for position in found[1:] if _is_named_as_truth(columns.header[position])]
        chosen = found[:1]
    else:
        chosen = columns.label[:1]
        found = [position for position in found if chosen and _is_named_as_truth(columns.header[position])]
    for position in chosen:
        columns.take(position)
    for position in columns.unreserved():
        name = columns.header[position]
        if position in found or (names.is_annotation_name(name) and _has_classes(columns, position)):
            columns.leave_out(position, "annotation")
        elif columns.options.label_column is None and not chosen and _may_hide_labels(columns, position):
            columns.notes.warnings.append(
                f"{shown(columns.names[position])} is read as a channel, though it may hold labels; "
                f"settle it with {hint('label_column', columns.names[position])} "
                f"or {hint('label_column', False)}"
            )
    return _read_labels(columns, chosen[0], recording) if chosen else None


def _is_named_as_truth(name: str) -> bool:
    return names.is_label_name(name) or names.is_wordy_label_name(name)


def _classes(columns: Columns, position: int) -> np.ndarray | None:
    numbers = columns.numbers.read(position)
    return None if numbers is None or numbers.states else numbers.distinct


def _has_classes(columns: Columns, position: int) -> bool:
    classes = _classes(columns, position)
    return classes is None or (len(classes) <= _MAX_CLASSES and bool((classes == np.round(classes)).all()))


def _is_binary(columns: Columns, position: int) -> bool:
    classes = _classes(columns, position)
    return classes is not None and len(classes) > 0 and set(classes) <= {0, 1}


def _words(columns: Columns, position: int) -> list[str]:
    column = columns[position]
    return pc.unique(pc.utf8_lower(column)).drop_null().to_pylist() if is_text(column) else []


def _is_label_column(columns: Columns, position: int) -> bool:
    name = columns.header[position]
    if not (_is_named_as_truth(name) or names.is_possible_label_name(name)):
        return False
    if _classes(columns, position) is None:
        words = set(_words(columns, position))
        is_pair = len(words) == 2 and names.is_label_name(name)
        is_evident = is_pair or columns.options.normal_label is not None
        return is_evident or bool(words & _NORMAL_WORDS) or bool(words and words <= _ANOMALOUS_WORDS)
    if names.is_label_name(name) or names.name_key(name) == "faultnumber":
        return _has_classes(columns, position)
    is_axis = names.name_key(name) == "y" and "x" in map(names.name_key, columns.header)
    return _is_binary(columns, position) and not is_axis


def _may_hide_labels(columns: Columns, position: int) -> bool:
    name = columns.header[position]
    if columns.table.header is None:
        is_last = position == columns.free[-1] and len(columns.free) > 2
        if not is_last or not _is_binary(columns, position) or _is_binary(columns, columns.free[-2]):
            return False
        return (classes := _classes(columns, position)) is not None and len(classes) == 2
    if names.is_label_name(name):
        return _classes(columns, position) is not None
    if names.name_key(name) == "class":
        return _classes(columns, position) is not None and _has_classes(columns, position)
    return names.name_key(name).endswith(("label", "anomaly", "failure")) and _is_binary(columns, position)


def _read_labels(columns: Columns, position: int, recording: Recording) -> int | None:
    name, normal = columns.names[position], columns.options.normal_label
    numbers = columns.numbers.read(position)
    words = _words(columns, position)
    has_verdicts = not (_NORMAL_WORDS | _ANOMALOUS_WORDS).isdisjoint(words)
    if numbers is None or numbers.n_words or numbers.states or has_verdicts:
        labels, meaning = _from_words(columns, position, words, normal)
    else:
        labels, meaning = _from_numbers(columns, position, numbers, normal)
    unknown = np.isnan(labels)
    if unknown.all():
        columns.leave_out(position, "no labels in it")
        return None
    if unknown.any():
        columns.notes.warnings.append(
            f"{counted(int(unknown.sum()), 'row')} without a label in {shown(name)}, counted as normal"
        )
    recording.labels = (labels == 1).astype(np.int64)
    recording.label_role = f"labels {shown(name)} ({meaning}{recording.labels.sum():,} anomalous)"
    return position


def _from_numbers(
    columns: Columns, position: int, numbers: Numbers, normal: str | None
) -> tuple[np.ndarray, str]:
    values, classes = numbers.values.to_numpy(), numbers.distinct
    normal_value = 0.0 if normal is None else parse_number(normal)
    is_binary = set(classes) <= {0, 1}
    is_clear = is_binary or (0 in classes and len(classes) <= _MAX_CLASSES)
    if normal_value is None or (normal is None and not is_clear):
        raise _unclear(columns, position, [f"{value:g}" for value in classes])
    meaning = "" if is_binary and normal_value == 0 else f"{normal_value:g} is normal, "
    return np.where(np.isnan(values), np.nan, values != normal_value), meaning


def _from_words(
    columns: Columns, position: int, words: list[str], normal: str | None
) -> tuple[np.ndarray, str]:
    if normal is not None:
        normal_words = [word for word in words if word == normal.strip().lower()]
    else:
        normal_words = [word for word in words if word in _NORMAL_WORDS or parse_number(word) == 0]
    if not words or not (normal_words or normal or set(words) <= _ANOMALOUS_WORDS):
        raise _unclear(columns, position, words)
    meaningful = ("bad", "error", "failed", *normal_words)  # elsewhere these mark missing values
    unknown = [word for word in words if is_missing(word) and word not in meaningful]
    cells = pc.utf8_lower(columns[position]).to_pandas()
    labels = np.where(cells.isna() | cells.isin(unknown), np.nan, ~cells.isin(normal_words))
    return labels, f"{shown(normal_words[0])} is normal, " if normal_words else ""


def _unclear(columns: Columns, position: int, classes: list[str]) -> ValueError:
    name = columns.names[position]
    # A column that was named as the labels stays so, even if it is ignored.
    way_out = "" if position in columns.label else f", or leave them out with {hint('ignore', name)}"
    return ValueError(
        f"the labels in {shown(name)} are {listed(classes)}; say which means normal with "
        f"{hint('normal_label')}{way_out}"
    )
