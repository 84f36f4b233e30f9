"""Direction, numbers and verb of every clause agree with the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from tada_torch import TadaDetector
from tada_torch.detection.telling.changes import Change, sentence
from tests.detection.truth import untrue
from tests.oracles import turbine, windy_rows

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# A stream's event opens this many rows after its fault began, at most.
LATEST_OPENING = 270


def plant(seed, length=2000):
    random = np.random.default_rng(seed)
    flow, own, heat, slow = random.normal(size=(4, length))
    columns = {"flow": 50 + flow, "load": 9 - 0.6 * flow + 0.8 * own, "heat": 70 + heat}
    return pd.DataFrame(columns | {"tank": lfilter([0.3], [1, -0.95], slow), "count": 0.0})


def faulty(seed):
    """Three faults, the first two in one channel, so that one may start from where another left it."""
    random, frame = np.random.default_rng(seed), plant(seed)
    first, other = random.choice(frame.columns, 2)
    for name, start in (first, random.choice([0, 300])), (first, 900), (other, 1400):
        values, length = frame[name].to_numpy(copy=True), random.choice([3, 60, 300, 2000])
        rows, size = values[start : start + length], random.choice([-20, -6, 1.5, 6, 20])
        rows[:] = [
            rows + size,
            rows + size,
            rows + np.linspace(0, size, len(rows)),
            rows + size * (random.random(len(rows)) < 0.03),
            rows + size * random.normal(size=len(rows)),
            rows[0],
            np.nan,
            18 - rows,
        ][random.integers(8)]
        frame[name] = values
    return frame


@pytest.fixture(scope="module")
def detector():
    return TadaDetector.auto().fit(plant(1000, 3000))


def told_by(way, detector, frame):
    """Each sentence, its event's first and last row, and how much sooner the fault may have begun."""
    if way != "stream":
        events = detector.events(frame) if way == "file" else TadaDetector.auto().scan(frame).events
        return [(event.sentence, event.start_row, event.end_row, 0) for event in events.itertuples()]
    stream = detector.stream()
    stream.update(frame)
    records = stream.events() + stream.open_events()
    return [(record.sentence, record.start_row, record.row, LATEST_OPENING) for record in records]


@pytest.mark.parametrize(("way", "count"), [("file", 40), ("stream", 25), ("scan", 5)])
def test_every_clause_agrees_with_the_rows(detector, way, count):
    verdicts = []
    for seed in range(count):
        frame = faulty(seed)
        train = frame if way == "scan" else plant(1000, 3000)
        for text, start, end, early in told_by(way, detector, frame):
            verdicts += [(seed, start, *one) for one in untrue(text, frame, start, end, train, early)]
    assert len(verdicts) > count
    assert [verdict for verdict in verdicts if verdict[-1]] == []


@pytest.mark.parametrize("way", ["file", "stream"])
def test_a_small_lasting_shift_is_no_spike(detector, way):
    frame = plant(1)
    frame.loc[800:1600, "heat"] += 1.2
    texts = [text for text, start, *_ in told_by(way, detector, frame) if 700 < start < 1100]
    assert any(text.startswith(("heat rose", "heat was")) for text in texts)
    assert not any("spiked" in text for text in texts)


@pytest.mark.parametrize("way", ["file", "stream"])
def test_a_sensor_that_never_reported_has_not_stopped(detector, way):
    frame = plant(1)
    frame.loc[:600, "heat"] = np.nan
    assert told_by(way, detector, frame)[0][0] == "heat was not reporting"


@pytest.mark.parametrize("way", ["file", "stream"])
def test_rows_in_which_the_machine_was_off_are_not_what_it_was_before(way):
    frame = plant(1).assign(on=1.0)
    frame.loc[700:999, ["on", "heat"]] = 0.0
    frame.loc[1000:1300, "heat"] += 30
    detector = TadaDetector.auto(running="on").fit(plant(1000, 3000).assign(on=1.0))
    texts = [text for text, *_ in told_by(way, detector, frame)]
    assert any(text.startswith("heat was already at 100, against the usual 70") for text in texts)


@pytest.mark.parametrize("inputs", [None, ["wind", "outside"]])
def test_a_stop_in_good_wind_is_told_against_the_expected_power_alone(inputs):
    detector, frame = TadaDetector.auto(inputs=inputs).fit(turbine()), turbine(1, 3000)
    stop = windy_rows(frame)
    expected = frame["power"].iloc[stop].median()
    frame.iloc[stop, 1] = 0
    events = detector.events(frame)
    (change,) = detector.explain(frame, events.loc[events["rank"].idxmin()]).changes
    assert (change.kind, change.channel, change.during, change.other) == ("expected", "power", 0, "wind")
    assert change.before == pytest.approx(expected, rel=0.3)
    told = [text for text, *_ in told_by("stream", detector, frame)]
    assert any(text.startswith("power was 0, where") and ";" not in text for text in told)


def test_an_input_is_named_only_if_its_sensor_fails():
    detector, frame = TadaDetector.auto(inputs=["wind", "outside"]).fit(turbine()), turbine(1, 3000)
    frame.iloc[500:700, 0] += 6
    frame.iloc[2000:2300, 2] = frame.iloc[2000, 2]
    events = detector.events(frame)
    assert not any("wind" in names for names in events["channels"])
    assert any(text.startswith("outside froze") for text in events["sentence"])


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (Change("expected", "a", 1851, 0, "b"), "a was 0 kW, where 1,850 was expected from b"),
        (Change("pair", "a", -0.5, 0.9, "b"), "a began to follow b (correlation -0.50 to 0.90)"),
        (Change("pair", "a", 0.9, -0.5, "b"), "a turned against b (correlation 0.90 to -0.50)"),
        (
            Change("pair", "a", 0.9, 0, "b", is_usual=True),
            "a stopped following b (correlation 0.00, usually 0.90)",
        ),
        (Change("level", "a", 2e-9, 0), "a fell from 2e-09 to 0 kW"),
    ],
)
def test_the_words(change, text):
    assert sentence([change], {"a": "kW"}) == text
