"""What a plant does every day is normal, and what is wrong in its training data blinds nothing."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.nn.views.counters import find_counters
from tests.detection.test_obvious import clear


def noise(length, seed):
    random = np.random.default_rng(seed)
    return 50 + random.normal(size=(length, 1)) + 0.5 * random.normal(size=(length, 4))


def counter(kind, length=8000):
    steps = np.random.default_rng(0).uniform(0, 2, length)
    count = (steps * (np.arange(length) % 700 < 500) if kind == "rests" else steps).cumsum()
    return {"down": 1e4 - count, "wraps early": count % 1500, "wraps late": count % 5000}.get(kind, count)


@pytest.mark.parametrize("kind", ["up", "down", "rests", "wraps early", "wraps late"])
def test_a_counter_may_go_on_as_it_did(kind):
    detector = TadaDetector.auto().fit(np.c_[noise(2500, 0), counter(kind)[:2500]])
    rows = np.c_[noise(5500, 1), counter(kind)[2500:]]
    assert detector.predict(rows).mean() < 0.03 and clear(detector.events(rows)).empty


def test_a_cycle_a_noisy_ramp_and_a_set_point_are_no_counters():
    rows = np.arange(2500)
    others = np.c_[rows % 24, rows + 5 * noise(2500, 0)[:, 0], rows // 500]
    assert not find_counters(others).any()


@pytest.mark.parametrize("weeks", [2, 3])
def test_a_valve_may_rest_each_weekend(weeks):
    times, random = pd.date_range("2025-03-05", periods=672 * 6, freq="15min"), np.random.default_rng(weeks)
    is_on = (times.day_of_week < 5) & (times.hour >= 6) & (times.hour < 18)
    rows = np.c_[np.where(is_on, random.normal(15, 4, len(times)), 100), noise(len(times), 0)]
    assert clear(TadaDetector.auto().fit(rows[: 672 * weeks]).events(rows[672 * weeks :])).empty


def test_daylight_is_a_state_of_the_only_file():
    hours, random = np.arange(576) / 4 % 24, np.random.default_rng(0)
    sun = (
        np.sin((hours - 7) / 10 * np.pi).clip(0)
        * (hours < 17)
        * (hours > 7)
        * random.uniform(100, 800, 6).repeat(96)
    )
    rows = np.c_[sun, sun / 40] + random.normal(0, 0.3, (576, 2))
    assert clear(TadaDetector.auto().scan(rows).events).empty


def test_a_sensor_may_start_late_in_the_only_file_but_not_stop():
    rows = noise(4000, 0)
    rows[:2500, 3] = rows[3300:3500, 3] = np.nan
    assert clear(TadaDetector.auto().scan(rows).events)["start_row"].tolist() == [pytest.approx(3300, abs=40)]


@pytest.mark.parametrize("dropped", range(8))
def test_the_state_that_training_ends_in_is_normal_at_any_phase(dropped):
    train, later = noise(2000, 0), noise(600, 1)
    train[-44:, 0] -= 100
    later[:, 0] -= 100
    assert TadaDetector.auto().fit(train[dropped:]).predict(later).mean() < 0.1


@pytest.mark.parametrize("method", ["calibrate", "update"])
@pytest.mark.parametrize("code", [-999, 1e6])
def test_an_error_code_in_further_normal_data_blinds_nothing(method, code):
    fitted, normal, later = TadaDetector.auto().fit(noise(3000, 0)), noise(3000, 1), noise(2000, 2)
    normal[2000, 3] = code
    later[500:1500, 3] -= 6
    with pytest.warns(UserWarning, match="most of them of '3'.*left out as faults"):
        detector = getattr(copy.deepcopy(fitted), method)(normal)
    assert detector.predict(later)[500:1500].mean() > 0.9


def test_an_error_code_is_no_angle():
    train, later = (pd.DataFrame(noise(2000, seed) + 30, columns=[*"abc", "valve angle"]) for seed in (0, 1))
    later.loc[[500, 900], "valve angle"] = -999
    assert TadaDetector.auto().fit(train).predict(later)[[500, 900]].all()


def test_a_check_with_one_limit_finds_its_ends():
    rows = noise(4000, 0)
    rows[:, 0] = 50 + (rows[:, 0] - 50) * np.where(np.arange(4000) % 300 < 150, 8, 1)  # Too varied to grow.
    rows[3000:3400, 0] = 50 + (rows[3000:3400, 0] - 50) / 1000
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        events = clear(TadaDetector.auto().fit(rows[:2000]).events(rows[2000:]))
    assert events["start_row"].tolist() == [pytest.approx(1000, abs=64)]


@pytest.mark.parametrize(("code", "count"), [(-999, 60), (54321, 12)])
def test_error_codes_that_come_again_and_again_are_no_habit(code, count):
    train, later = noise(4000, 0), noise(1000, 1)
    train[np.arange(count) * 60 + 20, 3] = later[500, 3] = code
    assert TadaDetector.auto().fit(train).predict(later)[500]


def test_a_file_in_which_nothing_ever_moves_can_be_scanned():
    assert TadaDetector.auto().fit_predict(np.ones((1500, 3))).shape == (1500,)


def test_a_further_state_has_the_counters_of_the_first_fit():
    """So a channel that happens to climb is still watched, and a model that knew no counters gains none."""
    detector = TadaDetector(window=40, views="forecast").fit(np.c_[noise(2500, 0), counter("up")[:2500]])
    climbing = np.c_[np.linspace(49, 51, 400), noise(400, 1)[:, 1:], np.full(400, 3000)]
    first, further = detector.update(climbing).scorer_.views[0].members
    assert (further.forecaster.cap == 0).tolist() == (first.forecaster.cap == 0).tolist()
