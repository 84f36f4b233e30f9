"""An encoder that is trained without labels, for a Mahalanobis head."""

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from sklearn.linear_model import Ridge
from sklearn.preprocessing import scale

from tada_torch import MahalanobisHead, TadaDataModule, TadaModule
from tada_torch.nn import AutoencoderHead, ConvEncoder
from tada_torch.topology import sliding_windows
from tada_torch.training._encoding import reconstruction_loss
from tests.training.test_views import in_scratch_folder, trainer  # noqa: F401


def plant(length, seed):
    """Six channels that follow two slow loads."""
    random = np.random.default_rng(seed)
    loads = np.sin(np.arange(length)[:, None] / [23, 37] + random.random(2) * 7)
    return loads @ np.random.default_rng(0).normal(size=(2, 6)) + 0.3 * random.normal(size=(length, 6))


TRAIN, NEW = plant(2500, 1), plant(1500, 2)
WIDER = 4 * plant(900, 2)  # No correlation changes.


def data(**options):
    return TadaDataModule(TRAIN, predict=NEW, window=20, stride=5, batch_size=64, **options)


def module(**options):
    return TadaModule(encoder=ConvEncoder(6, 4), encoder_loss="reconstruction", learning_rate=0.01, **options)


def test_the_loss_is_that_of_a_ridge_decoder_whatever_the_scale_of_the_codes():
    windows = sliding_windows(torch.from_numpy(TRAIN), 5, 60)
    codes = windows.mean(1)[:, :3]
    inputs = (codes - codes.mean(0)) / codes.std(0, False)
    rows = windows.numpy()
    targets = scale(np.c_[rows.mean(1), rows.std(1), np.abs(np.diff(rows, axis=1)).mean(1)])
    errors = targets - Ridge(0.01 * len(codes), fit_intercept=False).fit(inputs, targets).predict(inputs)
    loss = reconstruction_loss(codes, windows)
    assert loss == pytest.approx(np.log1p((errors**2).mean(1)).mean())
    assert reconstruction_loss(1e-9 * codes, windows) == pytest.approx(loss)


@pytest.mark.parametrize(("count", "width"), [(4, 8), (8, 8), (32, 8), (64, 64), (256, 8)])
def test_even_random_codes_have_a_lower_loss_than_collapsed_ones(count, width):
    windows, codes = torch.randn(count, 20, 6), torch.randn(count, width)
    whole, line, point = (reconstruction_loss(x, windows) for x in (codes, codes[:, [0] * width], 0 * codes))
    assert whole < line < point


def test_batches_that_any_codes_rebuild_get_a_warning():
    with pytest.warns(UserWarning, match="batch_size of at least 16"):
        trainer(max_steps=1).fit(module(), TadaDataModule(TRAIN, window=20, batch_size=4))


@pytest.mark.parametrize("count", [1, 3, 40])
def test_missing_and_constant_values_and_small_batches_give_finite_gradients(count):
    windows, codes = torch.randn(count, 9, 4), torch.randn(count, 8).requires_grad_()
    windows[:, :, 0], windows[:, :, 1], windows[0, 3, 2] = 2, torch.nan, torch.inf
    reconstruction_loss(codes, windows).backward()
    assert codes.grad.isfinite().all()


@pytest.mark.parametrize("case", ["plain", "validated", "averaged", "beside a view"])
@pytest.mark.filterwarnings("ignore:.*configure_model")
def test_one_fit_trains_the_encoder_and_fits_the_head_to_it(case):
    model = module(views="topology,swing" if case == "beside a view" else "topology")
    windows = sliding_windows(torch.from_numpy(TRAIN), 20, 5)
    before = reconstruction_loss(model.view.encoder.fit(windows)(windows), windows)
    run = trainer(max_epochs=4, callbacks=[EMAWeightAveraging(decay=0.7)] * (case == "averaged"))
    run.fit(model, data(val=None if case == "plain" else plant(1500, 3)))
    assert reconstruction_loss(model.view.encoder(windows), windows) < 0.9 * before
    assert case == "plain" or run.callback_metrics["val_score"] < 30

    loaded = TadaModule.load_from_checkpoint(run.checkpoint_callback.best_model_path, weights_only=True)
    for one in (model, loaded):
        detector = one.to_detector()
        for view in (one.view, detector.scorer_.views[0]):
            features = view.features(windows).detach()
            refitted = MahalanobisHead(14).fit(features, min_std=view.head.min_std)
            torch.testing.assert_close(view.head.mean, refitted.mean)
        scores = torch.cat(trainer().predict(one, data()))
        np.testing.assert_allclose(scores, detector.window_scores(NEW), rtol=1e-3)
        faulty, normal = (
            detector.scorer_.views[0](sliding_windows(x, 20, 20)) for x in (WIDER, plant(900, 2))
        )
        assert faulty.median() > 1.5 * normal.median()
    exported = loaded.to_torchscript()(sliding_windows(torch.from_numpy(NEW), 20, 5))
    np.testing.assert_allclose(exported, scores, rtol=1e-3)


def test_it_resumes_and_joins_the_loss_of_a_trained_head():
    run = trainer(max_epochs=1)
    run.fit(module(head=AutoencoderHead(14)), data())
    first, resumed = run.callback_metrics["train_loss"], trainer(max_epochs=4)
    resumed.fit(module(head=AutoencoderHead(14)), data(), ckpt_path=run.checkpoint_callback.best_model_path)
    assert resumed.callback_metrics["train_loss"] < first


def test_a_heads_alpha_and_shrinkage_count():
    model = module(head=MahalanobisHead(14, lazy=True, alpha=0.2, shrinkage="auto"))
    trainer().fit(model, data())
    assert 0.1 < model.to_detector().predict(plant(3000, 4)).mean() < 0.35


def test_there_must_be_an_encoder_to_train():
    for encoder in (None, ConvEncoder(6).requires_grad_(False)):
        with pytest.raises(ValueError, match="needs an encoder"):
            TadaModule(encoder=encoder, encoder_loss="reconstruction")
    with pytest.raises(ValueError, match="'reconstruction'"):
        TadaModule(encoder=ConvEncoder(6), encoder_loss="svdd")
