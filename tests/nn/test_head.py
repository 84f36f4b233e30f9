"""A `MahalanobisHead` for wide embeddings: batches, shrinkage and the threshold."""

import numpy as np
import onnxruntime
import pytest
import torch
from sklearn.covariance import LedoitWolf, ShrunkCovariance
from torch.utils.data import DataLoader, TensorDataset

from tada_torch import MahalanobisHead, export_onnx


def draws(width, *counts, seed=0):
    """Gaussian features, with eight common factors."""
    random = np.random.default_rng(seed)
    mixing = np.r_[random.normal(size=(8, width)), np.eye(width)]
    return [torch.from_numpy(random.normal(size=(count, width + 8)) @ mixing).float() for count in counts]


def test_batches_give_the_estimate_of_the_whole():
    (features,) = draws(5, 200)
    expected = MahalanobisHead(5, alpha=0.1).fit(features).state_dict()
    forms = (
        features.split(64),
        iter(features.clone().requires_grad_().split(7)),
        DataLoader(TensorDataset(features, torch.zeros(200)), 32),
        [part.numpy() for part in features.split(64)],
        features.tolist(),
    )
    for form in forms:
        found = MahalanobisHead(5, alpha=0.1).fit(form).state_dict()
        torch.testing.assert_close(found, expected, check_dtype=False)


@pytest.mark.parametrize(("width", "count"), [(6, 500), (96, 300), (256, 200)])
def test_shrinkage_equals_scikit_learns_on_standardised_features(width, count):
    features, fresh = (part.double() for part in draws(width, count, 50))
    units, deviation = torch.logspace(-6, 6, width).double(), features.std(0)
    for shrinkage, oracle in (("auto", LedoitWolf()), (0.3, ShrunkCovariance(shrinkage=0.3))):
        head = MahalanobisHead(width, 0, shrinkage=shrinkage).fit(features * units)
        expected = oracle.fit(features / deviation).mahalanobis(fresh / deviation)
        np.testing.assert_allclose(head(fresh * units), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("width", "count", "shrinkage"), [(12, 2000, 0), (96, 300, 0), (96, 300, "auto"), (256, 200, "auto")]
)
@pytest.mark.filterwarnings("ignore:A head of")
def test_fresh_rows_alarm_about_as_often_as_alpha(width, count, shrinkage):
    rates = []
    for seed in range(6):
        features, fresh = draws(width, count, 3000, seed=seed)
        head = MahalanobisHead(width, alpha=0.01, shrinkage=shrinkage).fit(features)
        rates.append(head.alarm(fresh).float().mean())
    assert 0.01 / 3 < np.mean(rates) < 0.02


@pytest.mark.parametrize("alpha", [0.001, 0.1, 0.7])
def test_other_rates_hold_too(alpha):
    features, fresh = draws(4, 5000, 100_000)
    rate = MahalanobisHead(4, alpha=alpha).fit(features).alarm(fresh).float().mean()
    assert alpha / 3 < rate < min(3 * alpha, alpha + 0.03)


@pytest.mark.parametrize(("width", "count"), [(8, 1000), (256, 200)])
def test_anomalies_among_the_training_rows_bend_neither_estimate_nor_threshold(width, count):
    features, fresh = draws(width, count, 2000)
    shift = 10 * torch.tensor([1, -1]).repeat(width // 2)
    features[::15] += shift
    head = MahalanobisHead(width, alpha=0.01, shrinkage="auto").fit(features)
    assert head.alarm(fresh + shift / 2).float().mean() > 0.95
    assert head.alarm(fresh).float().mean() < 0.04


def test_overlapping_windows_are_held_out_together():
    rates = []
    for seed in range(4):
        features, fresh = (part.unfold(0, 10, 1).mean(2) for part in draws(24, 3000, 20_000, seed=seed))
        rates.append(MahalanobisHead(24, alpha=0.01).fit(features).alarm(fresh).float().mean())
    assert np.mean(rates) < 0.02


class Alarm(torch.nn.Module):
    def __init__(self, head):
        super().__init__()
        self.head = head

    def forward(self, features):
        return self.head(features), self.head.alarm(features)


@pytest.mark.parametrize("lazy", [False, True])
def test_exports_and_states_alarm_alike(lazy, tmp_path):
    features, fresh = draws(6, 400, 200)
    fresh[0, 0] = torch.nan
    head = MahalanobisHead(6, lazy=lazy, alpha=0.2)
    head(features) if lazy else head.fit(features)
    expected = head.eval().alarm(fresh)
    assert expected[0]
    assert torch.equal(expected[1:], head(fresh[1:]) > head.threshold)

    torch.jit.script(head).save(tmp_path / "head.pt")
    loaded = MahalanobisHead(6, lazy=not lazy, alpha=0.2)
    loaded.load_state_dict(head.state_dict())
    export_onnx(Alarm(head), features, tmp_path / "head.onnx")
    _, by_onnx = onnxruntime.InferenceSession(tmp_path / "head.onnx").run(None, {"input": fresh.numpy()})
    compiled = torch.compile(Alarm(head), fullgraph=True, backend="aot_eager")
    for found in (torch.jit.load(tmp_path / "head.pt").alarm(fresh), loaded.alarm(fresh), compiled(fresh)[1]):
        assert torch.equal(found, expected)
    np.testing.assert_array_equal(by_onnx, expected)


def test_float32_is_one_product_that_autocast_leaves_alone():
    features, fresh = draws(64, 400, 500)
    head, saved = MahalanobisHead(64).fit(features), []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()) or x, lambda x: x):
        expected = head(fresh.requires_grad_())
    assert max(saved) <= fresh.numel()
    (gradient,) = torch.autograd.grad(expected.sum(), fresh)
    by_formula = 2 * torch.linalg.solve(head.covariance, (fresh - head.mean).T).T
    torch.testing.assert_close(gradient, by_formula, rtol=1e-2, atol=1e-3)
    scripted = torch.jit.script(head)
    with torch.autocast("cpu"):
        for module in (head, scripted, scripted, scripted):
            torch.testing.assert_close(module(fresh), expected, rtol=1e-5, atol=0)


def test_a_threshold_may_be_set_by_hand():
    (features,) = draws(3, 100)
    head = MahalanobisHead(3).fit(features)
    with pytest.raises(RuntimeError, match="alpha="):
        head.alarm(features)
    for one in (head, MahalanobisHead(3, alpha=0.1).fit(features)):
        one.threshold = 3.0
        assert torch.equal(torch.jit.script(one).alarm(features), one(features) > 3)
    assert type(head.threshold) is float


@pytest.mark.filterwarnings("error")
def test_few_rows_and_bad_settings_name_the_remedy():
    (features,) = draws(40, 150)
    with pytest.warns(UserWarning, match="shrinkage='auto'"):
        MahalanobisHead(40).fit(features)
    with pytest.raises(ValueError, match="shrinkage='auto'"):
        MahalanobisHead(40).fit(features[:30])
    for count in (2, 3, 30):
        head = MahalanobisHead(40, alpha=0.01, shrinkage="auto").fit(features[:count])
        assert head.threshold.isfinite() & head(features).isfinite().all()
    for wrong in ({"alpha": 1}, {"shrinkage": "oas"}, {"shrinkage": 2}, {"memory": 100}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            MahalanobisHead(4, **wrong)
    with pytest.raises(TypeError, match="features"):
        MahalanobisHead(4).fit(iter([{"x": features}]))
    with pytest.raises(ValueError, match="got 0"):
        MahalanobisHead(4).fit([])


def test_a_subclass_may_have_an_alpha_and_a_threshold_of_its_own():
    class Own(MahalanobisHead):
        threshold = 3.0

        def __init__(self):
            super().__init__(3)
            self.alpha = 2.0

    (features,) = draws(3, 100)
    head = Own().fit(features)
    assert torch.equal(head.alarm(features), head(features) > 3)


def test_a_large_constant_shows_a_small_move_but_not_its_rounding():
    features = draws(3, 500)[0].double()
    features[:, 2] = 100_000.1
    head = MahalanobisHead(3, alpha=0.01).fit(features)
    assert head.alarm(features.float()).float().mean() < 0.03
    assert head.alarm(features + torch.tensor([0, 0, 1])).all()


@pytest.mark.filterwarnings("error")
def test_sparse_features_get_a_warning_whose_remedy_works():
    features, fresh = (torch.randn(2, 4000, 5, generator=torch.Generator().manual_seed(0)) - 1.5).relu()
    with pytest.warns(UserWarning, match="contamination=0"):
        MahalanobisHead(5, alpha=0.01).fit(features)
    assert 0.004 < MahalanobisHead(5, 0, alpha=0.01).fit(features).alarm(fresh).float().mean() < 0.02
