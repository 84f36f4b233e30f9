"""Frames get the safeguards of files; time is real; machines are judged apart."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from tada_torch import TadaDetector, read_series
from tests.oracles import coupled_series


def frame(length=1500, seed=0, broken=None, freq="10s"):
    times = pd.date_range("2024-05-01", periods=length, freq=freq, name="time")
    return pd.DataFrame(coupled_series(length, 4, seed, broken=broken) + np.arange(4), times, list("abcd"))


NEW = frame(800, 1, slice(400, 500))


@pytest.fixture(scope="module")
def detector():
    return TadaDetector("5min", "50s", views="forecast,pairs").fit(frame())


def test_durations_become_rows(detector):
    assert (detector.scorer_.window, detector.scorer_.stride) == (30, 5)
    assert len(detector.events(NEW, merge_gap="3h")) == 1
    with pytest.raises(ValueError, match="needs data with a time column"):
        TadaDetector("5min").fit(coupled_series())


def test_scores_come_in_the_inputs_order_and_events_in_times(detector):
    expected, order = detector.decision_function(NEW), np.random.default_rng(0).permutation(len(NEW))
    for rows in (order, np.arange(len(NEW))[::-1]):
        np.testing.assert_allclose(detector.decision_function(NEW.iloc[rows]), expected[rows])
        pd.testing.assert_frame_equal(detector.events(NEW.iloc[rows]), detector.events(NEW))


def test_columns_get_their_roles_in_any_kind_of_table(detector):
    expected, labelled = (
        detector.decision_function(NEW),
        NEW.assign(anomaly=np.arange(800) // 400).reset_index(),
    )
    for table in (labelled, pa.Table.from_pandas(labelled.iloc[:, ::-1])):
        np.testing.assert_allclose(detector.decision_function(table), expected)
    assert TadaDetector(30).fit(labelled).channels_ == list("abcd")
    long = NEW.melt(ignore_index=False, var_name="tag").reset_index()
    np.testing.assert_allclose(detector.decision_function(long), np.tile(expected, 4))


def test_a_model_that_had_a_label_column_as_a_channel_still_gets_it(tmp_path):
    labelled = frame().assign(anomaly=np.arange(1500) // 7 % 2)
    labelled.to_csv(tmp_path / "train.csv")
    detector = TadaDetector(30).fit(read_series(tmp_path / "train.csv", keep="anomaly"))
    np.testing.assert_allclose(
        detector.decision_function(labelled), detector.decision_function(labelled.to_numpy())
    )


def test_no_window_spans_a_gap_and_a_short_piece_is_reported(detector):
    moved = NEW.copy()
    moved.index += pd.to_timedelta(np.searchsorted([300, 790], np.arange(800), side="right") * 8, "h")
    with pytest.warns(UserWarning, match="10 rows are left out"):
        scores = detector.decision_function(moved)
    np.testing.assert_allclose(
        scores[:790], np.concatenate(detector.decision_function([NEW[:300], NEW[300:790]]))
    )
    assert np.isnan(scores[790:]).all()


def test_a_model_remembers_its_rate_and_its_readers_options(tmp_path):
    (frame().mask(np.eye(1500, 4, dtype=bool), -999)).to_csv(tmp_path / "train.csv")
    TadaDetector(30, views="level").fit(read_series(tmp_path / "train.csv", missing=-999)).save(
        tmp_path / "m"
    )
    detector = TadaDetector.load(tmp_path / "m")
    holes = np.eye(800, 4, -100, dtype=bool)
    NEW.mask(holes, -999).to_csv(tmp_path / "new.csv")
    np.testing.assert_allclose(
        detector.decision_function(tmp_path / "new.csv"), detector.decision_function(NEW.mask(holes))
    )
    with pytest.warns(UserWarning, match="resampled"):
        assert detector.decision_function(frame(freq="2s")).shape == (1500,)
    with pytest.raises(ValueError, match="the model expects 10s"):
        detector.decision_function(frame(freq="1min"))


def test_each_machine_is_judged_against_its_own_normal(tmp_path):
    train = {"north": frame(), "south": frame(seed=2) * 3 + 100}
    new = {"north": NEW, "south": frame(800, 3) * 3 + 100}
    TadaDetector(30, views="level").fit(train).save(tmp_path / "fleet.tada")
    detector = TadaDetector.load(tmp_path / "fleet.tada")
    scores = detector.decision_function(new)
    np.testing.assert_allclose(
        scores["south"], TadaDetector(30, views="level").fit(train["south"]).decision_function(new["south"])
    )
    table = pd.concat(new, names=["machine"]).sort_index(level="time")
    np.testing.assert_allclose(detector.decision_function(table)[1::2], scores["south"])
    np.testing.assert_allclose(
        detector.decision_function(table.reset_index().groupby("machine"))["north"], scores["north"]
    )
    events = detector.events(table)
    assert events.loc[events["strength"].idxmax(), "machine"] == "north"
    with pytest.raises(ValueError, match="no model for 'east'"):
        detector.predict({"east": NEW})
    with pytest.raises(ValueError, match=r"machines_\['north'\]"):
        detector.stream()


def test_one_short_series_among_several_is_named(detector):
    with pytest.raises(ValueError, match=r"Series 1: .* 12 rows"):
        detector.decision_function([NEW, NEW[:12]])
    with pytest.raises(ValueError, match=r"Series 1: .* 12 rows"):
        TadaDetector(30).fit([NEW, NEW[:12]])
    with pytest.warns(UserWarning, match="Machine 'b'.*no model"):
        assert list(TadaDetector(30).fit({"a": NEW, "b": NEW[:12]}).machines_) == ["a"]


def test_scikit_learns_names_and_signs():
    pipeline = make_pipeline(StandardScaler(), TadaDetector(30, n_centers=2)).set_output(transform="pandas")
    features = pipeline.fit(frame()).transform(NEW)
    assert list(features) == [f"topology30_h{dim}_{center}" for dim in (0, 1) for center in (0, 1)]
    assert features.index.equals(NEW.index[29::3])
    assert list(pipeline[-1].feature_names_in_) == list("abcd")
    np.testing.assert_array_equal(pipeline.score_samples(NEW), -pipeline.decision_function(NEW))
    assert not hasattr(TadaDetector(30).fit(coupled_series()), "feature_names_in_")


_ORDER = "Rows are a series: a row's score depends on its neighbours."
_WINDOWS = "transform gives one row for each window, not for each input row."
_WORDING = "It is refused, but in words about rows, channels and windows, not samples and features."
EXPECTED_FAILURES = {
    "check_methods_sample_order_invariance": _ORDER,
    "check_methods_subset_invariance": _ORDER,
    "check_transformer_general": _WINDOWS,
    "check_transformer_data_not_an_array": _WINDOWS,
    "check_n_features_in_after_fitting": _WORDING,
    "check_complex_data": _WORDING,
    "check_estimators_empty_data_messages": _WORDING,
    "check_fit2d_1sample": _WORDING,
    "check_fit2d_1feature": _WORDING,
    "check_fit2d_predict1d": _WORDING,
}


@parametrize_with_checks(
    [TadaDetector(4, 1, max_dim=0, n_centers=1, restarts=1, contamination=0)],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)
