"""An option that an error advises must then work."""

import re

import numpy as np
import pandas as pd
import pytest

from tada_torch.io.series import read_many
from tada_torch.io.series._live.times import TimeReader

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def stamps(pattern, start="2018-01-13"):
    return list(pd.date_range(start, periods=12, freq="10min").strftime(pattern))


FLOW, ISO = [1.5, 2.5, 0.5] * 4, stamps("%Y-%m-%d %H:%M")
NO_TIME = {"time_column": False}
# The file, the options given, and a value for each option that the error is to advise.
CASES = {
    "day or month": (
        table("time,a", stamps("%d %m %Y %H:%M", "2018-01-02"), FLOW),
        {},
        {"date_order": "dmy"},
    ),
    "wrong order": (
        table("time,a", stamps("%d/%m/%Y %H:%M"), FLOW),
        {"date_order": "mdy"},
        {"date_order": "dmy", **NO_TIME},
    ),
    "unknown form": (
        table("time,a", stamps("%Y_%j_%Hh%M"), FLOW),
        {},
        {"time_format": "%Y_%j_%Hh%M", **NO_TIME},
    ),
    "wrong format": (
        table("time,a", stamps("%d/%m/%Y %H:%M"), FLOW),
        {"time_format": "%Y"},
        {"time_format": "%d/%m/%Y %H:%M", **NO_TIME},
    ),
    "one bad time": (table("time,a", [*ISO[:5], "2018-01-45 00:00", *ISO[6:]], FLOW), {}, NO_TIME),
    "one bad time among tags": (table("time,tag,value", [*ISO[:11], "2018-01-45"], "ab" * 6, FLOW), {}, {}),
    "machines": (
        table("time,machine,a,b", ISO * 2, "A" * 12 + "B" * 12, FLOW * 2, FLOW * 2),
        {},
        {"by": "machine", "tag_column": "machine"},
    ),
    "machines without a time": (table("machine,a,b", "A" * 6 + "B" * 6, FLOW, FLOW), {}, {"by": "machine"}),
    "labels": (table("a,label", FLOW, [1, -1] * 6), {}, {"normal_label": 1, "ignore": "label"}),
    "named labels": (table("a,k", FLOW, [1, -1] * 6), {"label_column": "k"}, {"normal_label": 1}),
    "too wide": (
        table("a,b,c", FLOW, FLOW, FLOW),
        {"max_channels": 2},
        {"channels": "a", "max_channels": 3},
    ),
    "time goes back": (table("time,a", ISO * 2, FLOW * 2), {"resample": "10min"}, {"sort": True}),
    "words": (
        table("time,a", ISO, [1.5] * 3 + ["gone"] * 9),
        {},
        {"missing": "gone"},
    ),
    "too few names": (table("a,b", FLOW, FLOW, FLOW), {}, {"header": False}),
    "too many fields": ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", {}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_advised_option_works(case, tmp_path):
    text, given, remedies = CASES[case]
    path = tmp_path / "log.csv"
    path.write_text(text)
    with pytest.raises(ValueError, match=r"log\.csv") as caught:
        read_many(path, **given)
    # Advice under a condition is for files of which that is true.
    advice = re.sub(r"\bif (?:it|the)[^;]*", "", str(caught.value))
    assert set(re.findall(r"(\w+)=\S+ \(--", advice)) == set(remedies)
    for option, value in remedies.items():
        assert not read_many(path, **given | {option: value}).failures


def test_a_time_format_sees_leading_zeros(read):
    days = pd.date_range("2018-01-01", periods=12)
    series = read(table("time,a", days.strftime("%d%m%Y"), FLOW), time_format="%d%m%Y")
    assert list(series.times) == list(days)


def test_a_stream_reads_dates_with_spaces():
    reader = TimeReader({})
    seconds = [reader.read(text).seconds for text in stamps("%d %m %Y %H:%M")]
    np.testing.assert_array_equal(seconds, pd.Timestamp("2018-01-13").timestamp() + 600 * np.arange(12))
