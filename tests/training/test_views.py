"""Every view under Lightning, on other devices and precisions, and across checkpoints."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EMAWeightAveraging
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import SingleDeviceStrategy

from tada_torch import AtolLayer, TadaDataModule, TadaDetector, TadaModule
from tada_torch.fitting.assembly import KINDS
from tada_torch.nn import AutoencoderHead
from tests.nn.test_views import JumpView
from tests.oracles import coupled_series

TRAIN, NEW = coupled_series(1500), coupled_series(600, seed=1, broken=slice(300, 400))


def trainer(**options):
    return Trainer(
        **{"enable_progress_bar": False, "enable_model_summary": False, "max_epochs": 2, **options}
    )


def data(window=40, **options):
    return TadaDataModule(TRAIN, predict=NEW, window=window, **options)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.mark.parametrize(
    ("views", "window"),
    [(tuple(KINDS), (20, 40)), ("level", 40), (("topology", JumpView(64)), 40), ("auto", "auto")],
)
def test_views_give_the_detectors_scores_and_survive_a_checkpoint(views, window):
    module, run = TadaModule(views=views), trainer()
    run.fit(module, data(window, graph="prewhitened"))
    detector = TadaDetector(window, views=views, graph="prewhitened").fit(TRAIN)
    loaded = TadaModule.load_from_checkpoint(
        run.checkpoint_callback.best_model_path, weights_only=True, views=views
    )
    for one in (module, loaded):
        scores = torch.cat(trainer().predict(one, data(window, graph="prewhitened")))
        np.testing.assert_allclose(scores, detector.window_scores(NEW), rtol=1e-5)
        np.testing.assert_allclose(
            one.to_detector().decision_function(NEW), detector.decision_function(NEW), rtol=1e-5
        )
        assert one.to_detector().threshold_ == pytest.approx(detector.threshold_)


@pytest.mark.parametrize(("views", "count"), [(("topology", "swing"), 4), ("swing", 3)])
def test_a_neural_head_trains_beside_other_views(views, count):
    module, run = TadaModule(head=AutoencoderHead(10), views=views), trainer()
    before = module.view.head.network[0].weight.clone()
    run.fit(module, data((20, 40), val=0.3))
    assert not torch.equal(before, module.view.head.network[0].weight)
    detector = TadaModule.load_from_checkpoint(run.checkpoint_callback.best_model_path).to_detector()
    assert detector.scorer_.n_views == count
    scores = torch.cat(run.predict(module, data((20, 40))))
    np.testing.assert_allclose(scores, detector.window_scores(NEW), rtol=1e-4)


@pytest.mark.parametrize("head", [None, AutoencoderHead(10)])
def test_resuming_does_not_fit_again(head, monkeypatch):
    first, run = TadaModule(head=head, views="topology,level"), trainer(max_epochs=1)
    run.fit(first, data())
    monkeypatch.setattr(AtolLayer, "fit", lambda *_, **__: pytest.fail("fitted again"))
    resumed = TadaModule(head=head, views="topology,level")
    trainer().fit(resumed, data(), ckpt_path=run.checkpoint_callback.best_model_path)
    assert torch.equal(*(one.to_detector().scorer_.views[1].whitening for one in (first, resumed)))


def test_hparams_reach_the_logger(tmp_path):
    trainer(logger=CSVLogger("logs")).fit(TadaModule(views=("level",), alpha=0.05), data())
    logged = next(tmp_path.rglob("hparams.yaml")).read_text()
    assert all(line in logged for line in ("alpha: 0.05", "- level", "window: 40"))


@pytest.mark.parametrize("head", [None, AutoencoderHead(10)])
def test_fitting_works_when_the_root_device_is_not_the_cpu(head):
    class Elsewhere(SingleDeviceStrategy):
        def tensor_init_context(self, empty_init=None):
            return torch.device("meta")  # Like a GPU's, its tensors mix with neither NumPy nor the CPU's.

    module = TadaModule(head=head, views=tuple(KINDS))
    trainer(strategy=Elsewhere("cpu")).fit(module, data())
    assert module.to_detector().predict(NEW)[330:370].all()


def test_a_detector_works_under_another_default_device(tmp_path):
    expected = TadaDetector(40, views=tuple(KINDS)).fit(TRAIN).decision_function(NEW)
    with torch.device("meta"):
        TadaDetector(40, views=tuple(KINDS)).fit(TRAIN).save("model.tada")
        detector = TadaDetector.load("model.tada")
        np.testing.assert_array_equal(detector.decision_function(NEW), expected)
        assert detector.explain(NEW).channels.index[0] == "0"
        assert any(result.alarm for result in detector.stream().update(NEW))
        detector.export("scorer.pt")


def test_a_scorer_runs_wholly_on_the_device_that_it_is_moved_to():
    from torch._subclasses import FakeTensorMode

    scorer = TadaDetector(40, views=[kind for kind in KINDS if kind != "topology"]).fit(TRAIN).scorer_
    windows = torch.zeros(3, 40, 6, dtype=torch.float64)
    program = torch.export.export(scorer.to("meta"), (windows.to("meta"),))
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert program.module()(windows.to("meta")).device.type == "meta"


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_half_precision_leaves_a_closed_form_fit_as_it_is(precision):
    module, run = TadaModule(), trainer(precision=precision)
    run.fit(module, data())
    expected = TadaDetector(40).fit(TRAIN).window_scores(NEW)
    np.testing.assert_allclose(torch.cat(run.predict(module, data())), expected, rtol=1e-6)
    np.testing.assert_allclose(module.to_detector().window_scores(NEW), expected, rtol=1e-6)


@pytest.mark.parametrize(("rate", "precision"), [(3e-3, "16-true"), (1e30, "32-true")])
def test_training_that_ends_in_nan_is_an_error(rate, precision):
    with pytest.raises((RuntimeError, ValueError), match="never alarm"):
        trainer(precision=precision).fit(TadaModule(head=AutoencoderHead(10), learning_rate=rate), data())


@pytest.mark.filterwarnings("ignore:.*configure_model")
def test_a_checkpoint_of_averaged_weights_becomes_a_detector():
    run = trainer(callbacks=EMAWeightAveraging(decay=0.9))
    run.fit(TadaModule(head=AutoencoderHead(10)), data(batch_size=32))
    loaded = TadaModule.load_from_checkpoint(run.checkpoint_callback.best_model_path)
    scores = loaded.to_detector().window_scores(NEW)
    np.testing.assert_allclose(scores, torch.cat(trainer().predict(loaded, data())), rtol=1e-4)


def test_alpha_can_be_changed_on_loading():
    run = trainer()
    run.fit(TadaModule(), data())
    loaded = TadaModule.load_from_checkpoint(run.checkpoint_callback.best_model_path, alpha=0.2).to_detector()
    expected = TadaDetector(40, alpha=0.2).fit(TRAIN)
    assert (loaded.threshold_, loaded.window_threshold_) == pytest.approx(
        (expected.threshold_, expected.window_threshold_)
    )


def test_a_compiled_module_trains():
    module, run = TadaModule(head=AutoencoderHead(10)), trainer()
    run.fit(torch.compile(module, backend="eager"), data())
    assert run.callback_metrics["train_loss"] > 0
    assert np.isfinite(module.to_detector().threshold_)
