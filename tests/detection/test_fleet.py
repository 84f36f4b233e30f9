"""Many machines, in one process or several; and many series for one model."""

import os
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.datasets import pump_station
from tada_torch.detection import FewWindowsWarning
from tests.oracles import coupled_series
from tests.own_parts import ColumnsView

MACHINES = {name: coupled_series(900, 4, seed) * (1 + seed) for seed, name in enumerate(["a", "b", 3])}


class TellingView(ColumnsView):
    def estimate(self, summaries):
        super().estimate(summaries)
        self.process = os.getpid()


def session(n_jobs):
    detector = TadaDetector(24, views=("auto", TellingView([0])), n_jobs=n_jobs)
    alarms = detector.fit_predict(MACHINES)
    detector.update({"b": MACHINES["a"] + 9}).calibrate({3: MACHINES[3]}, 0.1)
    return detector, alarms, detector.decision_function(MACHINES)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_any_number_of_jobs_gives_the_same_results(backend):
    _, *expected = session(None)
    with joblib.parallel_config(backend):
        detector, *found = session(2)
    np.testing.assert_equal(found, expected)
    assert list(detector.machines_) == list(MACHINES)
    assert (detector.machines_["a"].scorer_.views[-1].process == os.getpid()) == (backend == "threading")


def test_warnings_and_errors_come_back_from_other_processes():
    detector = TadaDetector(24, views="level", alpha=0.001, n_jobs=2)
    with pytest.warns(FewWindowsWarning), pytest.warns(UserWarning, match="Machine 'short'.*no model"):
        detector.fit(MACHINES | {"short": MACHINES["a"][:9]})
    with pytest.raises(ValueError, match="Machine 'b': Expected 4 channels"):
        detector.predict({"a": MACHINES["a"], "b": MACHINES["b"][:, :2]})


@pytest.mark.parametrize("progress", [True, False])
def test_progress_counts_the_machines(progress, capsys):
    TadaDetector(24, views="level", progress=progress).fit(MACHINES)
    assert ("Machines" in capsys.readouterr().err) == progress


def test_a_setting_reaches_every_machine():
    fleet, shifted = TadaDetector(24, views="forecast").fit(MACHINES), {"a": coupled_series(1500, 4, 9) + 9}
    assert fleet.predict(shifted)["a"][-500:].all()
    assert fleet.set_params(adapt=True).predict(shifted)["a"][-500:].mean() < 0.1


def test_fit_predict_finds_the_same_faults_in_any_form():
    series = pump_station(1, 3000)
    expected = TadaDetector.auto().fit_predict(series)
    assert expected[series["anomaly"] == 1].mean() > 0.9
    table = pd.concat({"a": series, "b": series}, names=["machine"])
    for found in (
        TadaDetector.auto().fit_predict([series])[0],
        TadaDetector.auto().fit_predict({"a": series})["a"],
        TadaDetector.auto().fit_predict(table)[3000:],
    ):
        np.testing.assert_array_equal(found, expected)


def test_fit_predict_allows_each_series_of_a_list_its_own_faults():
    many = [pump_station(seed, 3000) for seed in range(3)]
    for series, alarms in zip(many, TadaDetector.auto().fit_predict(many), strict=True):
        assert alarms[series["anomaly"] == 1].mean() > 0.9


def test_each_machine_is_fitted_by_a_subclasss_own_method():
    class Lenient(TadaDetector):
        def fit(self, X, y=None):
            super().fit(X)
            return self if isinstance(X, dict) else self.calibrate(X, 0.3)

    assert Lenient(24, views="level").fit(MACHINES).predict(MACHINES)["b"].mean() > 0.2


def test_a_change_that_fails_for_one_machine_changes_none():
    fleet = TadaDetector(24, views="level").fit(MACHINES)
    before = fleet.machines_["a"].threshold_
    with pytest.raises(ValueError, match="Machine 'b'"):
        fleet.calibrate({"a": MACHINES["a"], "b": MACHINES["b"][:9]}, 0.3)
    assert fleet.machines_["a"].threshold_ == before


@pytest.mark.parametrize("length", [40, 280])
def test_an_update_learns_a_short_stretch_beside_a_long_one(length):
    short, long = coupled_series(length, 4, 1) + 9, coupled_series(3000, 4, 2)
    detector = TadaDetector.auto().fit(coupled_series(3000, 4)).update([short, long])
    assert max(alarms.mean() for alarms in detector.predict([short, long])) < 0.05


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"views": "auto", "graph": "nonsense", "n_centers": -3}, "graph='nonsense', n_centers=-3 are"),
        ({"views": "level", "extremes": False}, "extremes=False is"),
        ({"views": ColumnsView([0], 30), "window": 50}, "window=50 is"),
        ({"n_jobs": 2}, "n_jobs=2 is"),
    ],
)
def test_an_unused_setting_is_named(options, named):
    with pytest.warns(UserWarning, match=f"{named} unused") as caught:
        TadaDetector(**options).fit(MACHINES["a"])
    assert caught[0].filename == __file__


def test_only_the_very_training_data_is_called_that():
    detector, faulty = TadaDetector.auto().fit([MACHINES["b"], MACHINES["a"]]), MACHINES["a"].copy()
    faulty[301, 2] += 50
    with pytest.warns(UserWarning, match="fit_predict in place of fit"):
        detector.events(MACHINES["a"])
    with warnings.catch_warnings(action="error"):
        assert len(detector.events(faulty))


def test_a_fleet_shows_in_a_notebook_and_gives_a_frame_for_each_series():
    one, other = np.random.default_rng(0).normal(size=(2, 300, 4))
    detector = TadaDetector(20).set_output(transform="pandas")
    assert [type(part) for part in detector.fit_transform([one, other])] == [pd.DataFrame] * 2
    assert [type(part) for part in detector.fit_transform({"a": one, "b": other}).values()] == [
        pd.DataFrame
    ] * 2
    assert not hasattr(detector, "threshold_") and "TadaDetector" in detector._repr_html_()
