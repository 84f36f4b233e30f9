"""The verdict owns up to what makes no event."""

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.detection.telling import advice, whole
from tada_torch.detection.telling.whole import largest_burst, repeats

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def noise(seed=0, length=2000):
    times = pd.date_range("2025-06-01", periods=length, freq="10s")
    return pd.DataFrame(np.random.default_rng(seed).normal(50, 1, (length, 3)), times, list("abc"))


@pytest.mark.parametrize("usual", ["noise", "zero"])
def test_bursts_that_count_as_normal_are_told(usual):
    frame = noise()
    frame["a"] *= usual == "noise"
    frame.iloc[40::55, 0] = np.linspace(600, 5000, 36)
    verdict = advice.verdict(TadaDetector.auto().scan(frame))
    assert "a spiked to 5,000" in verdict


def test_noise_and_a_flag_have_no_bursts_and_do_not_repeat():
    found = TadaDetector.auto().scan(noise().assign(flag=(np.arange(2000) % 50 == 0) * 1.0))
    assert (largest_burst(found), repeats(found)) == (None, 1)


def test_rows_that_repeat_in_step_get_the_period_to_resample_to():
    frame = noise()
    frame[:] = frame.to_numpy()[np.arange(2000) // 6]
    assert "--resample 1min" in advice.next_steps(TadaDetector.auto().scan(frame), True, 0.1, False)[0]


def test_a_long_gap_in_time_is_unchecked():
    frame = noise(length=6000)
    (gap,) = advice.unchecked(TadaDetector.auto().scan(frame.drop(frame.index[1000:5000])))
    assert gap.startswith("a gap of 11.1h from 2025-06-01 02:46:30")
    assert gap.endswith("(67% of the time)")


def test_rows_in_which_the_machine_is_off_are_mentioned_and_left_out():
    detector = TadaDetector.auto(running="on").fit(noise().assign(on=1.0))
    frame = noise(1).assign(on=1.0)
    frame.iloc[500:1000, 0] += 30
    frame.iloc[1000:] = 0
    found = detector.findings(frame)
    assert advice.alarm_share(found) == pytest.approx(0.5, abs=0.05)
    assert "off in 1,000 of 2,000 rows" in " ".join(advice.facts(found))
    assert [change.channel for change in whole.drifts(found)] == ["a"]
    found = detector.findings(frame[1000:])
    assert "off throughout" in advice.verdict(found)
    assert advice.facts(found)
    assert advice.next_steps(found, False, 0.1, False)


def test_counters_and_inputs_are_no_drift():
    frame, ramp = noise(), np.linspace(0, 100, 2000)
    frame = frame.assign(a=frame["a"] + ramp, b=frame["b"] + ramp, up=ramp, down=-ramp)
    assert [change.channel for change in whole.drifts(TadaDetector.auto(inputs=["b"]).scan(frame))] == ["a"]
