"""The manual's Python runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
import torch

import tada_torch
from tada_torch import datasets, detection, nn, report, topology, training

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def python_of(name):
    return re.findall(r"^```python\n(.*?)^```", PAGES[name].read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [name for name in PAGES if python_of(name)])
def test_the_code_of_each_page_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(python_of(name)):
        source = tmp_path / f"block{number}.py"  # TorchScript reads a class from its file.
        source.write_text(block, "utf-8")
        exec(compile(block, source, "exec"), namespace)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[name].read_text("utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_reference_names_everything_public():
    public = {
        name
        for module in (tada_torch, datasets, detection, nn, report, topology, training)
        for name in module.__all__
    }
    assert public <= set(re.findall(r"`(\w+)", PAGES["api.md"].read_text("utf-8")))
