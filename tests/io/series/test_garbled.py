"""Lines that a logger tore, glued or filled with zeros."""

import numpy as np
import pandas as pd
import pytest

TIMES = pd.date_range("2024-06-13", periods=300, freq="min")
VALUES = np.random.default_rng(0).normal(50, 1, (300, 3)).round(2)
STYLES = {
    "iso": ("%Y-%m-%d %H:%M:%S", ",", "{}"),
    "day first": ("%d.%m.%Y %H:%M", ";", "{}"),
    "unix": (None, ",", "{}"),
    "quoted": ("%Y-%m-%d %H:%M:%S", ",", '"{}"'),
    "spaces": ("%Y-%m-%dT%H:%M:%S", " ", "{}"),
}
# What is left of a line that was cut, given the header and the next line; and how many rows that costs.
DAMAGE = {
    "glued": (lambda part, header, after: part + after, 2),
    "zeros": (lambda part, header, after: part + "\0" * 4096 + after, 2),
    "header": (lambda part, header, after: part + header + after, 1),
    "torn": (lambda part, header, after: part + "\n" + after, 1),
}


def log(style="iso"):
    pattern, delimiter, cell = STYLES[style]
    stamps = TIMES.strftime(pattern) if pattern else [int(time.timestamp()) for time in TIMES]
    rows = [[stamp, *(f"{value:.2f}" for value in row)] for stamp, row in zip(stamps, VALUES, strict=True)]
    return [delimiter.join(map(cell.format, row)) + "\n" for row in [["time", "a", "b", "c"], *rows]]


def assert_without(series, rows):
    np.testing.assert_array_equal(series.values, np.delete(VALUES, rows, 0))
    assert list(series.times.tz_localize(None)) == list(TIMES.delete(rows))


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_garbled_line_costs_that_line_alone(style, damage, read):
    lines, (spoil, cost) = log(style), DAMAGE[damage]
    # A number cut in the last field of a line that then ends looks whole.
    longest = lines[1].rindex(STYLES[style][1]) if damage == "torn" else len(lines[1]) - 1
    for at, cut in zip([20, 150, 290] * 20, range(1, longest + 1, 2), strict=False):
        text = "".join([*lines[:at], spoil(lines[at][:cut], lines[0], lines[at + 1]), *lines[at + 2 :]])
        assert_without(read(text, warns=rf"line {at + 1}\b"), list(range(at - 1, at - 1 + cost)))


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_garbled_first_line_is_no_header(style, damage, read):
    (header, first, second, *rest), (spoil, cost) = log(style), DAMAGE[damage]
    text = "".join([header, spoil(first[:7], header, second), *rest])
    series = read(text, warns="line 2 is garbled")
    assert series.channels == ["a", "b", "c"]
    assert_without(series, list(range(cost)))


@pytest.mark.parametrize("cut", [2, 8, 11, 22, -3])
def test_a_line_broken_in_two(cut, read):
    lines = log()
    lines[100] = f"{lines[100][:cut]}\n{lines[100][cut:]}"
    assert_without(read("".join(lines), warns="lines 101 and 102"), [99])


def test_a_glued_line_shifts_no_value_into_a_blank(read):
    lines = log()
    lines[100:102] = [lines[100][:21] + lines[101][:-6] + "\n"]
    assert_without(read("".join(lines), warns="line 101"), [99, 100])


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("lost", [3, 5, 10])
def test_a_cut_off_last_number_is_no_reading(style, lost, read):
    text = "".join(log(style))
    assert_without(read(text[:-1]), [])
    assert_without(read(text[:-lost], warns="line 301"), [299])


def test_a_whole_number_that_lost_digits(read):
    text = "a,b\n" + "".join(f"{row % 7},{1500 + row % 9}\n" for row in range(50))
    assert len(read(text[:-2], warns="line 51").values) == 49
    assert read(text + "1,0").values[-1].tolist() == [1, 0]


@pytest.mark.parametrize("rows", [range(9, 300, 10), range(100, 103)], ids=["many", "in a run"])
def test_rows_that_are_short_by_design_are_padded(rows, read):
    lines, expected = log(), VALUES.copy()
    for row in rows:
        lines[row + 1], expected[row, 2] = lines[row + 1][:-7] + "\n", np.nan
    np.testing.assert_array_equal(read("".join(lines), warns="read as missing").values, expected)


def test_many_glued_lines_are_refused(read):
    lines = [line if number % 10 != 5 else line[:-3] for number, line in enumerate(log())]
    with pytest.raises(ValueError, match="line 6 has 7 fields"):
        read("".join(lines))


def test_rare_forms_are_not_damage(read):
    lines = log()
    lines[1] = lines[1].replace(" 00:00:00", "")
    lines[50] = lines[50].replace(":00,", ":00.000,")
    lines[60] = lines[60].replace("\n", ",\n")
    lines[70] = lines[70].replace("\n", ',"# one\ntwo\n"\n')
    assert_without(read("".join(lines)), [])
