"""Delimited text in the forms that people and programs save it."""

import re

import numpy as np
import pandas as pd
import pytest

from tada_torch.io.series._containers import formats
from tada_torch.io.series._text.delimiter import detect_delimiter
from tada_torch.io.series.cells import parse_number
from tada_torch.io.series.names import unique_names


def insert(text, position, line):
    lines = text.splitlines()
    return "\n".join([*lines[:position], line, *lines[position:]]) + "\n"


def german(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "cr cr lf": lambda text: text.replace("\n", "\r\r\n"),
    "mixed line ends": lambda text: text.replace("\n", "\r\n", 7),
    "no final newline": str.rstrip,
    "zeros after a power cut": lambda text: text + "\0" * 500,
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "pipes": lambda text: text.replace(",", "|"),
    "spaces": lambda text: text.replace(" ", "T").replace(",", "   "),
    "spaces, also inside the time": lambda text: text.replace(",", " "),
    "decimal commas": german,
    "decimal commas and tabs": lambda text: german(text).replace(";", "\t"),
    "decimal commas and spaces": lambda text: german(text).replace(" ", "T").replace(";", " "),
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "thousands commas": lambda text: re.sub(r"(\d)(\d{3}\.\d+)", r'"\1,\2"', text),
    "thousands points": lambda text: re.sub(r"(\d)(\d{3},)", r"\1.\2", german(text)),
    "thousands spaces": lambda text: re.sub(r"(\d)(\d{3},)", "\\1\u00a0\\2", german(text)),
    "thousands apostrophes": lambda text: re.sub(r"(\d)(\d{3}\.)", r"\1'\2", text),
    "typographic minus": lambda text: text.replace(",-", ",\u2212"),
    "negatives in brackets": lambda text: re.sub(r",-([\d.]+)", r",(\1)", text),
    "units in cells": lambda text: re.sub(r"(,[01])\n", " °C\\1\n", text),
    "padded cells": lambda text: text.replace(",", " , "),
    "tabs as padding": lambda text: text.replace(",", ",\t"),
    "comment after a row": lambda text: text.replace(",1\n", ",1,# valve shut\n", 1),
    "quoted cells": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "padded quoted cells": lambda text: re.sub(r"[^,\n]+", r' "\g<0>"', text),
    "title": lambda text: f"Pump 3, north hall\n\n{text}",
    "title with a lone quote": lambda text: f'# "2 inch pipe\n{text}',
    "export details": lambda text: f"Exported,2024-03-12\nRate,500\nRange,0,100\n{text}",
    "padded export details": lambda text: f"Report,,,,\n2024-03-12,,,,\nRange,0,100,,\n,,,,\n{text}",
    "long preamble": lambda text: "".join(f"setting {n},{n}\n" for n in range(150)) + text,
    "comments": lambda text: f"# one, two, three, four, five\n# 1,2,3,4,5\n{text}",
    "commented header": lambda text: f"# made by a logger\n# {text}",
    "comment among rows": lambda text: insert(text, 9, "# restarted"),
    "row commented out": lambda text: insert(text, 9, "#2024-03-11 23:15:00,1,2,3,0"),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "code fence": lambda text: f"```csv\n{text}```\n",
    "markdown": lambda text: insert(
        re.sub(r"(?m)^(.+)$", r"|\1|", text.replace(",", "|")), 1, "|---" * 5 + "|"
    ),
    "units row": lambda text: insert(text, 1, ",bar,m3/h,°C,"),
    "units and statistics rows": lambda text: insert(
        insert(text, 1, "TS,bar,l/s,degC,-"), 2, ",Avg,Avg,Smp,"
    ),
    "group names": lambda text: f",pump,pump,hall,\n{text}",
    "line break in a name": lambda text: text.replace("pressure", '"pressure\n"'),
    "blank line": lambda text: insert(text, 5, ""),
    "blank line below the header": lambda text: insert(text, 1, ""),
    "line of spaces": lambda text: insert(text, 5, "   "),
    "rows of bare separators": lambda text: insert(text, 5, ",,,,") + ",,,,\n,,,,\n",
    "trailing empty columns": lambda text: text.replace("\n", ",,\n"),
    "trailing separator on data only": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "trailing separator on the header only": lambda text: text.replace("\n", ",\n", 1),
    "leading empty column": lambda text: re.sub(r"(?m)^(?=.)", ",", text),
    "totals": lambda text: text + "Total,1,2,3,10\nAverage,1,2,3,0.25\n",
    "closing remark": lambda text: text + "End of export,,,,\n",
    "joined files": lambda text: insert(text, 20, text.splitlines()[0]),
}


@pytest.mark.parametrize("mapped_from", [1, 10**9], ids=["mapped", "in memory"])
@pytest.mark.parametrize("form", FORMS)
def test_form_reads_as_the_clean_file(form, mapped_from, clean, read, assert_clean, monkeypatch):
    monkeypatch.setattr(formats, "_MAPPED_BYTES", mapped_from)
    assert_clean(read(FORMS[form](clean.to_csv(index=False))))


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("above", ["", "Run 7\n", "40\n", "# a comment\n"])
def test_headerless(delimiter, above, sensors, read):
    series = read(above + sensors.to_csv(index=False, header=False, sep=delimiter))
    np.testing.assert_array_equal(series.values, sensors)
    assert (series.named, series.channels) == (False, ["ch0", "ch1", "ch2"])
    assert series.times is series.labels is series.file_rows is None


def test_values_are_ready_for_torch(clean, read):
    values = read(clean).values
    assert (values.dtype, values.flags.c_contiguous, values.flags.writeable) == (np.float64, True, True)


@pytest.mark.parametrize(
    "header", ["# a b c", "#a\tb\tc", '"a" "b" "c"', "a b c\nV mA bar", "a b c\n--- --- ---"]
)
def test_whitespace_headers(header, sensors, read):
    series = read(f"{header}\n" + sensors.to_csv(index=False, header=False, sep=" "))
    assert series.channels == ["a", "b", "c"]
    np.testing.assert_array_equal(series.values, sensors)


@pytest.mark.parametrize(
    "names",
    [["0", "1", "2"], ["flow", "101", "102"], ["Na", "Error", "NO"], ["1A", "2A", "3A"], ["V", "A", "W"]],
)
def test_names_that_look_like_something_else(names, sensors, read):
    series = read(sensors.set_axis(names, axis=1))
    assert series.channels == names
    np.testing.assert_array_equal(series.values, sensors)


def test_other_numbers_as_names_are_pointed_out(sensors, read):
    tagged = sensors.set_axis(["101", "205", "307"], axis=1)
    assert len(read(tagged, warns="--header").values) == 41
    np.testing.assert_array_equal(read(tagged, header=True).values, sensors)


def test_repeated_names(sensors, read):
    series = read(sensors.set_axis(["a", "a", "a.1"], axis=1), warns="repeated column names")
    assert series.channels == ["a", "a.2", "a.1"]
    np.testing.assert_array_equal(series.values, sensors)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Température", "débit", "Öl °C"]),
        ("cp1251", ["Температура", "Давление", "Скорость потока"]),
        ("cp932", ["温度センサー", "圧力センサー", "流量の値"]),
    ],
)
def test_legacy_code_pages(encoding, names, sensors, read):
    data = sensors.set_axis(names, axis=1).to_csv(index=False).encode(encoding)
    for series in (read(data, warns="--encoding"), read(data, encoding=encoding)):
        assert series.channels == names
        np.testing.assert_array_equal(series.values, sensors)


@pytest.mark.parametrize(
    "word", ["", "NaN", "n/a", "NULL", "-", "?", "#N/A", "#DIV/0!", "Bad", " I/O Timeout "]
)
@pytest.mark.parametrize("row", [0, 17, 39])
def test_missing_values(word, row, sensors, read):
    dirty = sensors.astype(object)
    dirty.iloc[row, 0] = word
    sensors.iloc[row, 0] = np.nan
    np.testing.assert_array_equal(read(dirty).values, sensors)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("row", [0, 17, 39])
def test_a_row_of_nan_is_not_a_blank_row(header, row, sensors, read):
    sensors.iloc[row] = np.nan
    np.testing.assert_array_equal(
        read(sensors.to_csv(index=False, header=header, na_rep="NaN")).values, sensors
    )


def test_a_nameless_column_of_nan_is_not_padding(sensors, read):
    sensors["dead"] = np.nan
    text = sensors.to_csv(index=False, header=False, na_rep="nan")
    np.testing.assert_array_equal(read(text, warns="no values in 'ch3'").values, sensors)


def test_first_rows_of_unknown_words_are_data(clean, sensors, read):
    dirty = clean.astype(dict.fromkeys(sensors, object))
    dirty.loc[:1, list(sensors)] = "Warming up"
    sensors.iloc[:2] = np.nan
    np.testing.assert_array_equal(read(dirty, warns="6 cells of text.*'Warming up'").values, sensors)
    np.testing.assert_array_equal(read(dirty, missing="warming up").values, sensors)


@pytest.mark.parametrize("header", ["", "a,b,c\n"])
@pytest.mark.parametrize("first", ["oops,1.5,2.5", "1.5,oops,2.5"])
def test_a_word_in_the_first_row_does_not_make_it_a_header(header, first, sensors, read):
    series = read(f"{header}{first}\n" + sensors.to_csv(index=False, header=False), warns="'oops'")
    assert series.named == bool(header)
    np.testing.assert_array_equal(series.values[1:], sensors)


def test_sparse_rows(clean, sensors, read):
    sensors = sensors.where(np.arange(40)[:, None] % 3 == np.arange(3))
    np.testing.assert_array_equal(
        read(clean.drop(columns="label").assign(**sensors), resample=False).values, sensors
    )


def test_a_word_far_below_the_sampled_rows(read):
    values = read("a,b\n" + "1.5,2\n" * 3000 + "oops,3\n", warns="'oops' in 'a', data row 3001").values
    np.testing.assert_array_equal(values, [[1.5, 2]] * 3000 + [[np.nan, 3]])


def test_infinities_and_sentinels(sensors, read):
    sensors.iloc[3, 1] = np.inf
    assert np.isnan(read(sensors, warns="1 infinite value in 'flow'").values[3, 1])
    sensors.iloc[3, 1] = -9999
    assert read(sensors, warns="--missing -9999").values[3, 1] == -9999
    assert np.isnan(read(sensors, missing=-9999).values[3, 1])


@pytest.mark.parametrize("words", [("False", "True"), ("FALSE", "TRUE"), ("off", "on"), ("No", "Yes")])
def test_true_and_false(words, sensors, read):
    switch = np.arange(40) % 3 == 0
    series = read(sensors.assign(valve=np.where(switch, words[1], words[0])))
    np.testing.assert_array_equal(series.values, sensors.assign(valve=switch * 1.0))


def test_a_text_column_is_left_out_aloud(sensors, read):
    noted = sensors.assign(note="pump 1; hall 2, east")
    series = read(noted, warns="'note': left out")
    np.testing.assert_array_equal(series.values, sensors)
    assert "left out 'note' (not numbers)" in series.summary
    np.testing.assert_array_equal(read(noted, ignore="note").values, sensors)


def test_an_empty_named_column_stays_a_channel(sensors, read):
    sensors["dead"] = np.nan
    np.testing.assert_array_equal(read(sensors, warns="no values in 'dead'").values, sensors)


@pytest.mark.parametrize(
    ("cell", "decimal", "value"), [("1,234", ",", 1.234), ("1,234", ".", 1234), ("1.234", ",", 1234)]
)
def test_ambiguous_separators(cell, decimal, value, read):
    text = "a;b\n" + f"{cell};1\n987;2\n" * 3
    with pytest.raises(ValueError, match=r"could be .*--decimal"):
        read(text)
    assert read(text, decimal=decimal).values[0, 0] == value
    assert read(text.replace(";2", f";2{decimal}5")).values[0, 0] == value


def test_three_decimals_are_not_thousands(read):
    np.testing.assert_array_equal(
        read("a;b\n1.234;5.678\n2.345;6.789\n").values, [[1.234, 5.678], [2.345, 6.789]]
    )


@pytest.mark.parametrize("form", ["clean", "cr", "crlf", "quoted cells", "comment among rows"])
def test_a_truncated_last_row_is_left_out(form, clean, read, assert_clean):
    text = FORMS[form](clean.to_csv(index=False)) + "2024-03-12 04:40:00,25"
    assert_clean(read(text, warns="the last row, .* is cut short"))


def test_short_rows_are_padded_aloud(read):
    values = read("a,b,c\n1,2,3\n4,5\n7,8,9\n6,5,4\n", warns="first at line 3").values
    np.testing.assert_array_equal(values, [[1, 2, 3], [4, 5, np.nan], [7, 8, 9], [6, 5, 4]])


def test_a_short_first_row_is_not_lost(read):
    values = read("a,b,c,d\n4\n1,2,3,4\n7,8,9,1\n6,5,4,2\n", warns="first at line 2").values
    np.testing.assert_array_equal(values[:2], [[4, np.nan, np.nan, np.nan], [1, 2, 3, 4]])


def test_skip_rows_and_delimiter(clean, read, assert_clean):
    assert_clean(read("1~2~3~4~5\n" + clean.to_csv(index=False, sep="~"), skip_rows=1, delimiter="~"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b,c\n", "no rows of"),
        ("Dear reader,\nthis is a letter.\n", "no rows of"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "line 3 has 3 fields"),
        ("a,b\n3,4,5\n1,2\n6,7\n8,9\n", "line 2 has 3 fields"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n9 1 2\n", "line 3 has fewer than 3 fields"),
        ("a,b,c\n" + "1,5,2,25,3,75\n" * 5, "decimal commas"),
        ("a\n1,5\n2,5\n3,1\n", "decimal commas"),
        ("a\tb\n987\t1\n1.234\t2\n", "--decimal"),
        ("a,b\n" + "1.5,2.5,3.5\n" * 5, "2 fields and the data have 3"),
        ('a,b,note\n1,2,x\n3,4,"x\n5,6,x\n7,8,x\n', "quote"),
        ('[{"a": 1, "b": 2}]', "JSON"),
        ("<!DOCTYPE html><p>404</p>", "web page"),
        (bytes(range(256)) * 9, "not a table"),
    ],
)
def test_refusals_are_one_line(text, message, read):
    with pytest.raises(ValueError, match=message) as caught:
        read(text)
    assert re.fullmatch(r"series\.csv: .{5,300}", str(caught.value))


def test_many_blocks_keep_their_order(read):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60_000, 5)), columns=list("abcde"))
    np.testing.assert_array_equal(read(frame).values, frame)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[("1.5e3", 1500), ("1.5D+03", 1500), ("+.5", 0.5), ("5.", 5), ("12-", -12), ("\uff11\uff12", 12)],
        *[("1,5", 1.5), ("0,123", 0.123), ("1,234", 1234), ("1.234,5", 1234.5), ("12,34,567.5", 1234567.5)],
        *[
            ("1_000", None),
            ("1 2", None),
            ("1.2.3", None),
            ("2024-03-11", None),
            ("0x10", None),
            ("Bad", np.nan),
        ],
    ],
)
def test_parse_number(text, expected):
    np.testing.assert_equal(parse_number(text), expected)


@pytest.mark.parametrize(
    ("line", "delimiter"),
    [
        ("pump 1,pump 2", ","),
        ("flow, l/s;level, m", ";"),
        ("1,5;2,5", ";"),
        ("1,5 2,5", " "),
        ("1, 2, 3", ","),
    ],
)
def test_delimiter_from_one_line(line, delimiter):
    assert detect_delimiter([line]) == delimiter


def test_unique_names():
    assert unique_names(["\ufeff a ", "", "a", "a"]) == ["a", "ch1", "a.1", "a.2"]
