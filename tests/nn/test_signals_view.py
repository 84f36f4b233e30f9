"""The pipeline on each signal. tests/nn/test_views.py holds it to the contract of every view."""

import numpy as np
import pytest
import torch
from gudhi import CubicalComplex
from lightning.pytorch import Trainer
from sklearn.covariance import ShrunkCovariance

from tada_torch import TadaDataModule, TadaDetector, TadaModule
from tada_torch.nn import SignalsView
from tada_torch.nn.views import signals
from tests.nn.test_lazy import QUIET


def waves(length, channels, seed=0):
    random = np.random.default_rng(seed)
    phases = np.arange(length)[:, None] / 4 + random.random(channels) * 7
    return np.sin(phases) + 0.1 * random.normal(size=(length, channels))


def jumbled(values, channel, rows):
    """The same readings in another order: no level, spread or range shows it."""
    values[rows, channel] = np.random.default_rng(0).permutation(values[rows, channel])
    return values


def test_it_equals_a_naive_version(monkeypatch):
    monkeypatch.setattr(signals, "DEFAULT_MIN_STD", 0)
    windows = np.random.default_rng(0).normal([5, -300], [1, 40], (80, 24, 2))
    view = SignalsView(24, 2, n_centers=3).fit(torch.from_numpy(windows))
    centers, bandwidths, distances = view.atol.centers.numpy(), view.atol.bandwidths.numpy(), []
    for channel in range(2):
        features = []
        for signal in (windows[:, :, channel] - float(view.origin[channel])) / float(view.unit[channel]):
            bars = np.array([bar for _, bar in CubicalComplex(top_dimensional_cells=signal).persistence()])
            bars = bars.clip(max=signal.max())
            middles, sizes = bars.mean(1), np.log(bars[:, 1] - bars[:, 0] + 0.01) / 2
            for at, places in enumerate((middles, middles - middles.mean()), 2 * channel):
                gaps = np.linalg.norm(np.c_[places, sizes][:, None] - centers[at], axis=2)
                features += list(np.exp(-gaps / bandwidths[at]).sum(0) ** 0.5)
        features = np.reshape(features, (80, 6))
        features /= features.std(0)
        distances.append(ShrunkCovariance(shrinkage=0.1).fit(features).mahalanobis(features) / 6)
    np.testing.assert_allclose(view(torch.from_numpy(windows)), np.mean(distances, 0), rtol=1e-4)


@pytest.mark.parametrize("channels", [1, 12])
def test_a_change_of_waveform_is_found_and_named_in_a_file_a_scan_and_a_monitor(channels, tmp_path):
    new = jumbled(waves(2000, channels, 1), channels - 1, slice(800, 1000))
    detector = TadaDetector("auto", views="signals").fit(waves(3000, channels))
    assert [view.window for view in detector.scorer_.views] == [16, 64]
    for alarms in (detector.predict(new), TadaDetector("auto", views="signals").fit_predict(new)):
        assert alarms[830:970].all()
        assert np.delete(alarms, slice(720, 1080)).mean() < 0.05
    assert detector.explain(new).channels.index[0] == str(channels - 1)
    assert detector.transform(new).shape[1] == len(detector.get_feature_names_out()) == 2 * 12 * channels
    detector.export(tmp_path / "monitor.pt", stream=True)
    monitor = torch.jit.load(tmp_path / "monitor.pt")
    named = [monitor.step(row)[1] for row in torch.from_numpy(new[700:900])][-1]
    assert named.nonzero().flatten().tolist() == [channels - 1]


def test_garbage_in_training_hides_no_fault_and_an_update_makes_one_normal():
    train, new = waves(3000, 3), jumbled(waves(1500, 3, 1), 0, slice(500, 1000))
    train[[100, 1400, 2222], 0] = -999
    detector = TadaDetector("auto", views="signals").fit(train)
    assert detector.predict(new)[550:950].mean() > 0.9
    assert detector.update(new[500:1000]).predict(new)[550:950].mean() < 0.1


@pytest.mark.parametrize("channels", [1, 3])
def test_lightning_takes_its_diagrams_from_the_cache(channels, tmp_path):
    train, computed = [waves(900, channels), waves(100, channels, 2)], []
    expected = TadaDetector("auto", views="signals").fit(train).window_scores(train[0])
    for _ in range(2):
        module, trainer = TadaModule(views="signals"), Trainer(**QUIET)
        data = TadaDataModule(train, predict=train[0], window="auto", cache_dir=tmp_path)
        trainer.fit(module, data)
        computed.append(data.computed_windows)
        np.testing.assert_allclose(torch.cat(trainer.predict(module, data)), expected, rtol=1e-6)
    assert computed[0] >= sum((len(rows) - window) // 4 + 1 for rows in train for window in (16, 64))
    assert computed[1] == 0


def test_rounding_is_no_fault_and_holes_hide_none():
    train, new = (np.c_[waves(2000, 2, seed), np.full(2000, 1.81)] for seed in range(2))
    train[::2, 1] = np.nan
    detector = TadaDetector("auto", views="signals").fit(train)
    assert detector.predict(train.astype(np.float32)).mean() < 0.05
    new[:, :2] += 50
    new[np.random.default_rng(0).random(2000) < 0.3, 0] = np.nan
    blame = detector.scorer_.views[1].channel_scores(torch.from_numpy(new[:1984]).view(-1, 64, 3))
    assert blame[:, :2].min() > 3
