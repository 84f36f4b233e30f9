"""What the library must leave alone in its user's process."""

import subprocess
import sys
import tomllib
from pathlib import Path

import numba
import pytest
from numba.core import event
from packaging.requirements import Requirement

from tada_torch import _jit


def test_the_compile_notice_is_for_our_kernels_only(caplog, monkeypatch):
    monkeypatch.setattr(_jit._CompileNotice, "announced", False)
    # Like the functions that sympy generates, these have no module and no file to cache beside.
    theirs, ours = eval("lambda x: x + 1", {}), eval("lambda x: x + 2", {})
    assert numba.njit(theirs)(1) == 2
    assert not caplog.text
    assert _jit.kernel()(ours)(1) == 3
    assert "compiling kernels" in caplog.text
    assert not event._registered["numba:compile"]


def test_importing_the_layers_loads_no_other_library_and_nothing_of_the_detector():
    program = """
import sys, torch
before = set(sys.modules)
from tada_torch import AtolLayer, MahalanobisHead, SignalFeatures, TopologicalFeatures
from tada_torch.nn import ConvEncoder
heavy = {'numba', 'scipy', 'pandas', 'sklearn', 'gudhi', 'lightning', 'onnx', 'torch._dynamo'}
heavy |= {f'tada_torch.{name}' for name in ('nn.views', 'nn.checks', 'io', 'fitting', 'detection')}
assert not heavy & (set(sys.modules) - before), heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("system", "machine", "is_needed"),
    [("linux", "aarch64", False), ("linux", "x86_64", True), ("darwin", "arm64", True)],
)
def test_pip_asks_for_gudhi_only_where_it_has_a_wheel(system, machine, is_needed):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    (gudhi,) = (Requirement(line) for line in project["dependencies"] if line.startswith("gudhi"))
    assert gudhi.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == is_needed


def test_everything_short_of_h2_works_without_gudhi(tmp_path):
    program = """
import importlib, pkgutil, sys
sys.modules['gudhi'] = None
import pytest, torch, tada_torch
from lightning.pytorch import Trainer
from tada_torch import *
from tada_torch.report import write_report

for module in pkgutil.walk_packages(tada_torch.__path__[:1], 'tada_torch.'):
    if not module.name.endswith(('_gudhi', '__main__')) and 'onnx' not in module.name:
        importlib.import_module(module.name)
series = torch.randn(600, 5)
windows = series.view(20, 30, 5)
for layer in (TopologicalFeatures(lazy=True), SignalFeatures().fit(windows)):
    assert diagram_distance(layer.diagrams(windows), layer.diagrams(-windows)).isfinite().all()
    assert layer(windows).isfinite().all()
module = TadaModule(views='auto,topology')
Trainer(logger=False, enable_checkpointing=False).fit(module, TadaDataModule(series, window=30))
module.to_detector().export('scorer.pt')
write_report(module.to_detector(), series, 'report.html')
with pytest.raises(ImportError, match='conda-forge'):
    TadaDetector(30, max_dim=2).fit(series)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)
