"""One engine serves files and streams, so neither depends on how its rows are split."""

from itertools import pairwise

import numpy as np
import pytest

from tada_torch import TadaDetector
from tests.detection.test_monitor import TRAINING, faulty, outline
from tests.oracles import coupled_series


@pytest.fixture(scope="module")
def auto():
    return TadaDetector.auto().fit(TRAINING)


def streamed(detector, rows, cuts):
    stream, scores, events = detector.stream(), [], []
    for start, stop in pairwise([0, *cuts, len(rows)]):
        scores += [result.score for result in stream.update(rows[start:stop])]
        events += stream.events()
    return scores, outline(events)


@pytest.mark.parametrize("adapt", [False, True])
def test_results_do_not_depend_on_how_the_rows_are_split(adapt):
    detector = TadaDetector.auto(adapt=adapt).fit(TRAINING)
    for seed in range(3):
        rows = faulty(seed, 1800)
        cuts = np.unique(np.random.default_rng(seed).integers(1, len(rows), 4 * 10**seed))
        (scores, events), (whole_scores, whole_events) = (streamed(detector, rows, c) for c in (cuts, []))
        np.testing.assert_allclose(scores, whole_scores, rtol=1e-7)
        assert events == whole_events != []


@pytest.mark.parametrize(
    "detector", [TadaDetector(24, 1), TadaDetector(24, 3, views="forecast,swing"), TadaDetector.auto()]
)
def test_single_rows_whose_idle_steps_are_skipped_give_what_one_block_does(detector):
    rows = faulty(1, 1800)
    rows[300:340] = rows[300]
    detector.fit(TRAINING)
    (scores, events), (whole_scores, whole_events) = (
        streamed(detector, rows, cuts) for cuts in (range(1, len(rows)), [])
    )
    np.testing.assert_allclose(scores, whole_scores, rtol=1e-5)
    assert events == whole_events != []


@pytest.mark.parametrize("stall", ["standstill", "dead feed"])
def test_a_fault_that_begins_as_a_stall_ends_alarms(auto, stall):
    rows = coupled_series(2000, 6, seed=4)
    rows[600:800] = rows[600] if stall == "standstill" else np.nan
    rows[800:1400, 2] += 15
    events = auto.events(rows)
    assert stall in events["kind"].tolist()
    assert ((events["kind"] == "fault") & (events["start_row"] < 850) & (events["end_row"] > 1350)).any()


@pytest.mark.parametrize("seed", range(4))
def test_a_lasting_faults_event_stays_open(auto, seed):
    rows, stream = coupled_series(6000, 6, seed=10 + seed), auto.stream()
    rows[500:, 2] += 15
    stream.update(rows[:700])
    opened = {event.id for event in stream.open_events()}
    stream.update(rows[700:])
    assert opened & {event.id for event in stream.open_events()}


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_just_after_a_stall_is_one_event(auto, seed):
    rows = coupled_series(1500, 6, seed=20 + seed)
    rows[600:640] = np.nan
    rows[640:645, 1] += 25
    events = auto.events(rows).query("kind == 'fault' and start_row < 660 and end_row > 640")
    assert len(events) == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_logger_that_repeats_its_rows_does_not_break_up_a_fault(seed):
    stream = TadaDetector(24, 8, views="forecast,swing").fit(TRAINING).stream()
    rows = coupled_series(1500, 6, seed=20 + seed)
    rows[600:, 1] *= -1
    rows[600:] = np.repeat(rows[600::15], 15, 0)
    stream.update(rows)
    assert 1 <= sum(event.state == "open" and event.row >= 600 for event in stream.events()) <= 2


def test_the_default_memory_may_be_written_out_and_a_tiny_one_is_refused():
    rows = faulty(length=900)
    scores = [TadaDetector.auto(adapt=a).fit(TRAINING).decision_function(rows) for a in (True, 256)]
    np.testing.assert_array_equal(*scores)
    with pytest.raises(ValueError, match="needs at least 256"):
        TadaDetector.auto(adapt=5).fit(TRAINING)
