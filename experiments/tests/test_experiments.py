"""A small version of every experiment. These need the experiments' own environment."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from aeon.benchmarking.metrics.anomaly_detection import range_pr_vus_score

from experiments import (
    alarms,
    classification,
    convergence,
    graphs,
    orbit5k,
    plants,
    scaling,
    supervised,
    textbook,
)
from experiments.accuracy import __main__ as accuracy
from experiments.accuracy import groups, suites
from experiments.accuracy.metrics import vus_pr
from experiments.accuracy.torsk import torsk_scores
from experiments.real import __main__ as real
from experiments.speed import __main__ as speed

ROOT = Path(__file__).parents[2]


def small(name, folder, *more):
    return [
        str(ROOT / "configs/experiments" / f"{name}.yaml"),
        "--small",
        "--out",
        str(folder),
        *map(str, more),
    ]


def sensors(length, channels, seed, broken):
    random = np.random.default_rng(seed)
    values = random.normal(size=(length, 1)) + 0.5 * random.normal(size=(length, channels))
    values[broken, 0] = 5 + random.normal(size=length)[broken]
    return values


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Generated files in the formats of the public data sets."""
    folder = tmp_path_factory.mktemp("data")
    for name in ("skab/valve1", "tep", "topological_wheels", "exathlon/app1"):
        (folder / name).mkdir(parents=True)
    rows = np.arange(1500)
    for seed in range(2):
        faulty = (rows >= 1000) & (rows < 1100)
        table = pd.DataFrame(sensors(1500, 6, seed, faulty), columns=list("abcdef"))
        table.assign(label=faulty.astype(int)).to_csv(folder / f"topological_wheels/{seed}.csv.gz")
        table.index = pd.date_range("2020-03-09", periods=1500, freq="s", name="datetime")
        table.assign(anomaly=faulty * 1.0, changepoint=0.0).to_csv(
            folder / f"skab/valve1/{seed}.csv", sep=";"
        )
        np.savetxt(folder / f"tep/d0{seed}_te.dat", sensors(960, 6, seed, slice(160, 960 * seed)))
    table.set_axis(pd.Index(rows + 1_527_000_000, name="t")).to_csv(folder / "exathlon/app1/1_2_100_3.zip")
    (folder / "exathlon/ground_truth.csv").write_text(
        "trace_name,trace_type,anomaly_type,anomaly_details,root_cause_start,root_cause_end,extended_effect_end\n"
        "1_2_100_3,stalled_input,stalled_input,,1527001000.0,1527001049.0,1527001099.0\n"
        "9_9_999_9,stalled_input,stalled_input,,1527000100.0,1527000200.0,1527000300.0\n"
    )
    return folder


@pytest.mark.parametrize("suite", ["authors_wheels", "exathlon"])
def test_loaders_find_the_channels_and_labels(data, suite):
    _, (series,) = next(suites.SUITES[suite](data)).load()
    assert np.flatnonzero(series.labels).tolist() == list(range(1000, 1100))
    np.testing.assert_allclose(series.values, sensors(1500, 6, 1, slice(1000, 1100)))


def test_every_method_runs_and_a_second_run_reuses_the_results(tmp_path, monkeypatch):
    runs = accuracy.main(small("wheels", tmp_path))
    assert runs["method"].nunique() == 27
    assert runs["error"].isna().all()
    assert runs["roc_auc"].between(0, 1).all()
    monkeypatch.setattr(accuracy, "METHODS", {})
    pd.testing.assert_frame_equal(accuracy.main(small("wheels", tmp_path)), runs)


@pytest.mark.parametrize(
    "name", ["wheels-mean", "wheels-hard", "wheels-authors", "gutentag", "groups", "skab", "tep", "exathlon"]
)
def test_every_suite_runs(name, data, tmp_path):
    runs = accuracy.main(small(name, tmp_path, "--data", data, "--only", "TADA", "Windowed T²", "Constant"))
    assert runs["error"].isna().all()
    assert runs.loc[runs["method"] == "Windowed T²", "roc_auc"].mean() > 0.6
    assert "| Constant |" in (tmp_path / f"{name}-small/table.md").read_text("utf-8")
    if name == "gutentag":
        assert runs["name"].str.split("/").str[0].nunique() == 10
        assert (tmp_path / "gutentag-small/ranks.png").exists()


def test_the_window_sweep_agrees_with_the_main_table(data, tmp_path):
    runs = accuracy.main(small("skab", tmp_path, "--data", data, "--only", "TADA", "tdaad 1.6.0"))
    ours, theirs = runs.groupby("method")["roc_auc"].mean()[["TADA", "tdaad 1.6.0"]]
    table = (tmp_path / "skab-small/windows.md").read_text("utf-8")
    assert f"| 60 | {theirs:.3f} | {ours:.3f} ({ours - theirs:+.3f} ±" in table
    assert "| 40 |" in table


@pytest.mark.parametrize("seed", range(4))
def test_a_groups_series_changes_its_correlations_only_where_labelled(seed):
    _, train, test, labels = groups.generate(12 + seed)
    normal, changed, unchanged = (
        np.corrcoef(rows.T) for rows in (train, test[labels == 1], test[labels == 0])
    )
    assert np.abs(unchanged - normal).max() < 0.2 < np.abs(changed - normal).max()


@pytest.mark.parametrize("seed", range(3))
def test_vus_equals_aeons(seed):
    random = np.random.default_rng(seed)
    labels = np.isin(np.arange(600), [*range(3, 20), *range(30, 60), 300, *range(590, 600)]).astype(int)
    scores = (labels + random.normal(size=600)).round(seed)
    assert vus_pr(labels, scores, 25) == pytest.approx(range_pr_vus_score(labels, scores, 25))


def test_torsk_notices_a_change_of_frequency():
    phase = np.cumsum(np.where((np.arange(3000) >= 2000) & (np.arange(3000) < 2100), 0.7, 0.3))
    values = np.column_stack([np.sin(phase), np.cos(phase)]) + 0.02 * np.random.default_rng(0).normal(
        size=(3000, 2)
    )
    assert 1850 <= 10 * torsk_scores(values, 100, 10).argmax() <= 2100


def test_the_benchmark_on_real_recordings_takes_any_folder_of_runs(tmp_path):
    (tmp_path / "mine/pumps").mkdir(parents=True)
    train, test = np.random.default_rng(0).normal(size=(2, 700, 3))
    labels = np.arange(700) // 100 == 3
    test[labels, 1] += 6
    culprits = '[{"start": 300, "end": 400, "channels": [1]}]'
    np.savez(tmp_path / "mine/pumps/one", train=train, test=test, labels=labels, culprits=culprits)
    runs = real.main(small("real", tmp_path, "--data", tmp_path / "mine")).set_index("method")
    assert runs.loc[["Automatic", "Hotelling's T²"], "ROC AUC"].min() > 0.95
    assert runs.loc["Automatic", "culprits"] == 1


def test_a_turbines_stops_are_counted_by_the_events_that_touch_them():
    frame = pd.DataFrame({"power": 500.0, "wind": 9.0}, range(200))
    frame.loc[[*range(20, 40), *range(60, 65), *range(100, 120), *range(150, 170)], "power"] = 0
    events = pd.DataFrame(
        {"start": [39, 90], "end": [70, 100], "strength": [1, 3], "channels": [["power"], []]}
    )
    assert list(plants.stops_found(events, frame).values()) == [3, 2, 1, 2, 1]


def test_textbook_faults_are_covered(tmp_path):
    rows = textbook.main(small("textbook", tmp_path))["faults"]
    assert np.median([row["covered"] for row in rows]) > 0.9


def test_every_classifier_learns_an_easy_set(tmp_path):
    table = classification.main(small("classification", tmp_path))
    assert len(table) == 4 * 4
    assert table["accuracy"].min() > 0.4


def test_alarm_study(tmp_path):
    tables = alarms.main(small("alarms", tmp_path))
    assert all(row["windows, 0.05"] < 5 for row in tables["false_alarms"])
    assert tables["attribution"][0]["given the rows"] == "3 of 3"
    assert float(tables["head"][0]["fit"].split()[0]) < 5


def test_centre_error_falls(tmp_path):
    assert all(
        row["slope"] < -0.5 for row in convergence.main(small("convergence", tmp_path))["centre_error"]
    )


def rings_and_chains(folder):
    """A set in the format of the graph benchmarks, in which the label says whether a chain is closed."""
    sizes, labels = np.random.default_rng(0).integers(6, 12, 60), np.arange(60) % 2
    starts = sizes.cumsum() - sizes
    chains = [
        start + np.array([(n, n + 1) for n in range(size - 1)])
        for start, size in zip(starts, sizes, strict=True)
    ]
    closing = np.stack([starts + 1, starts + sizes - 1], 1)[labels == 1]
    (folder / "graphs").mkdir()
    edges, owners = np.concatenate([*chains, closing]), np.arange(60).repeat(sizes)
    np.savez(folder / "graphs/MUTAG", edges=edges, graph_of_node=owners, labels=labels)
    return folder


def test_every_method_tells_rings_from_chains(tmp_path):
    rows = graphs.main(small("graphs", tmp_path, "--data", rings_and_chains(tmp_path)))
    assert [float(row["MUTAG"].split()[0]) > 85 for row in rows] == [True] * 5


def test_speed_benchmark_fills_its_tables(tmp_path):
    tables = speed.main(small("speed", tmp_path, "--data", rings_and_chains(tmp_path)))
    longer = {"large_graphs": 3, "images": 2, "startup": 4, "export_memory": 2, "monitor_memory": 2}
    assert len(tables) == 21
    assert {name: len(rows) for name, rows in tables.items() if len(rows) != 1} == longer


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_scaling_benchmark_fills_its_tables(tmp_path):
    tables = scaling.main(small("scaling", tmp_path))
    assert all(tables[name][0]["MB at peak"] > 0 for name in ("detector", "minibatch", "stream"))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_both_atols_classify_orbits_above_chance(tmp_path):
    tables = orbit5k.main(small("orbit5k", tmp_path))
    assert [float(row["accuracy, %"].split()[0]) > 35 for row in tables["classification"]] == [True, True]
    assert tables["training"][0]["MB of input"] > 0


def test_networks_learn_a_coupling_in_any_channel_order(tmp_path):
    (tmp_path / "runs/daphnet").mkdir(parents=True)
    labels = np.arange(3000) // 500 % 2
    for seed in range(2):
        random = np.random.default_rng(seed)
        values = 300 * (random.normal(size=(3000, 9)) + labels[:, None] * random.normal(size=(3000, 1)))
        np.savez(
            tmp_path / f"runs/daphnet/{seed}", train=values[:500], test=values[500:], labels=labels[500:]
        )
    tables = supervised.main(small("supervised", tmp_path, "--data", tmp_path))
    assert [float(row["order unknown"].split()[0]) > 0.9 for (row,) in tables.values()] == [True, True]
