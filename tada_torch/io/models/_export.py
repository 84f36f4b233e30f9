"""Write a scorer as one self-contained file, and check that file against the live model."""

import copy
import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tada_torch import __version__
from tada_torch._checks import warn_caller
from tada_torch.io.atomic import atomic_path
from tada_torch.io.models._one_window import speed_up
from tada_torch.nn import Scorer
from tada_torch.nn.views import abilities
from tada_torch.nn.views.either import original

_FOREIGN_SUFFIXES = {
    **{".pt2": "torch.export", ".pte": "ExecuTorch", ".ptl": "torch's lite interpreter"},
    **{".ort": "ONNX Runtime", ".tflite": "LiteRT", ".safetensors": "safetensors", ".tada": "a model file"},
}


def export_scorer(scorer: Scorer, path: str | os.PathLike[str], facts: dict[str, Any]) -> None:
    """TorchScript, or ONNX if `path` ends in `.onnx`. Nothing is written unless the check passes."""
    live = exportable(scorer)
    probes, facts = _probe_windows(live), scorer_facts(live) | facts | {"stream": False}
    if Path(path).suffix.lower() == ".onnx":
        with _writing(path) as temporary:
            scores, _, center_scores = _onnx_writer().write_onnx(live, temporary, facts)(probes)
            _check((scores, center_scores), live, probes)
    else:
        # A second copy, so that the short cut is checked against the plain way.
        with written_torchscript(speed_up(exportable(scorer)), path, facts) as loaded:
            _check((loaded(probes), loaded.center_scores(probes)), live, probes)
            _check((loaded(probes[-1:]), loaded.center_scores(probes[-1:])), live, probes[-1:])


def exportable(scorer: Scorer) -> Scorer:
    """A copy to export, or an error that says why a file could not run it."""
    for view in scorer.each_view():
        abilities.check_exportable(original(view), scorer.n_channels)
    return copy.deepcopy(scorer).cpu().eval().requires_grad_(False)


def scorer_facts(scorer: Scorer) -> dict[str, Any]:
    facts = {"window": scorer.window, "stride": scorer.stride, "channels": scorer.channels}
    if (running := scorer.running) is not None:
        facts["running"] = f"{scorer.channels[running.channel]} {running.comparison} {running.value!r}"
    return facts | {"threshold": float(scorer.threshold), "written_by": __version__}


@contextmanager
def written_torchscript(
    module: torch.nn.Module, path: str | os.PathLike[str], facts: dict[str, Any]
) -> Iterator[Any]:
    """Yield the module as it loads from its file, which takes its place if the block raises no error."""
    with _writing(path) as temporary:
        with temporary.open("wb") as file:
            torch.jit.save(_script(module), file, _extra_files={"tada.json": json.dumps(facts)})
        with temporary.open("rb") as file:
            loaded = torch.jit.load(file)
        yield loaded
    if (suffix := Path(path).suffix.lower()) in _FOREIGN_SUFFIXES:
        warn_caller(
            f"{path} is TorchScript, but {suffix} is the suffix of {_FOREIGN_SUFFIXES[suffix]}, whose loader "
            "cannot open it. Name it .pt, and open it with torch.jit.load."
        )


@contextmanager
def written_onnx_monitor(
    module: torch.nn.Module, path: str | os.PathLike[str], facts: dict[str, Any]
) -> Iterator[Any]:
    """Likewise, a function from the file's inputs by name to its outputs."""
    with _writing(path) as temporary:
        yield _onnx_writer().write_onnx_monitor(module, temporary, facts)


@contextmanager
def _writing(path: str | os.PathLike[str]) -> Iterator[Path]:
    with atomic_path(path) as temporary, warnings.catch_warnings(), torch.no_grad():
        warnings.filterwarnings("ignore", message=".*(torch.jit|TorchScript).*")
        yield temporary


def _check(results: tuple[Any, Any], live: Scorer, probes: Tensor) -> None:
    for found, wanted in zip(results, (live(probes), live.center_scores(probes)), strict=True):
        if not np.allclose(found, wanted, rtol=1e-4, atol=1e-5, equal_nan=True):
            raise RuntimeError(
                "The exported file does not give the live model's scores, so it was not kept. A view, "
                "graph, head or encoder of your own must be deterministic and the same when scripted."
            )


def _script(module: torch.nn.Module) -> Any:
    try:
        return torch.jit.script(module)
    except Exception as error:
        reason = next(
            (line.strip() for line in str(error).splitlines() if line.strip()), type(error).__name__
        )
        raise ValueError(
            f"Cannot export: a view, graph, head or encoder of your own does not compile to TorchScript "
            f"({reason}). Write it as an nn.Module in torch operations alone."
        ) from error


def _onnx_writer() -> Any:
    try:
        from tada_torch.io.models import _onnx
    except ModuleNotFoundError as error:
        raise ImportError(
            f"ONNX export needs {error.name}. Install it with: pip install onnx onnxscript onnxruntime"
        ) from error
    return _onnx


def _probe_windows(scorer: Scorer) -> Tensor:
    """Windows from weakly to strongly coupled, with constant, duplicated and missing channels among them."""
    random = np.random.default_rng(0)
    rows, channels = scorer.window, scorer.n_channels
    coupling = np.geomspace(0.3, 10, 6 if channels <= 128 else 3)[:, None, None]
    factors = random.normal(size=(len(coupling), rows, 3)) @ random.normal(size=(3, channels))
    windows = coupling * factors + random.normal(size=factors.shape)
    other = min(1, channels - 1)
    windows[0, :, 0], windows[1, :, 0], windows[2, ::3, other] = 1.5, windows[1, :, other], np.nan
    usual = (abilities.usual_values(original(view)) for view in scorer.each_view())
    return torch.from_numpy(windows) + next((values for values in usual if values is not None), 0)
