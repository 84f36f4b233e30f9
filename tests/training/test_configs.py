import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from tada_torch import TadaDetector
from tada_torch.cli import main
from tada_torch.datasets import topological_wheels
from tests.oracles import coupled_series

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_every_config_trains_a_detector(config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = ["train", "--config", str(config), "--out", "model.tada", "--data.stride", "25"]
    if config.stem == "two-processes":
        subprocess.run([sys.executable, "-m", "tada_torch", *arguments], check=True, timeout=300)
    else:
        assert main(arguments) == 0
    values, labels = topological_wheels(300)
    assert roc_auc_score(labels, TadaDetector.load("model.tada").decision_function(values)) > 0.9


def test_own_files_and_one_line_errors(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(coupled_series(), columns=list("abcdef")).to_csv("pump.csv", index=False)
    Path("own.yaml").write_text(
        "data: {train: pump.csv, val: 0.2, window: 40, graph: spearman, cache_dir: cache}"
    )
    assert main(["train", "--config", "own.yaml"]) == 0
    assert TadaDetector.load("lightning_logs/version_0/model.tada").channels_ == list("abcdef")
    capsys.readouterr()
    for wrong in (
        ["--config", "absent.yaml"],
        ["--config", "own.yaml", "--model.colour", "red"],
        ["--config", "own.yaml", "--out", "pump.csv"],
    ):
        assert main(["train", *wrong]) == 1
        assert capsys.readouterr().err.splitlines()[-1].startswith("tada: error: ")
    assert pd.read_csv("pump.csv").shape == (2000, 6)


def test_own_files_for_a_config_of_generated_data_get_a_remedy_that_works(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(coupled_series(), columns=list("abcdef")).to_csv("pump.csv", index=False)
    config = ["train", "--config", str(CONFIGS[0].with_stem("mahalanobis"))]
    assert main([*config, "--data.train", "pump.csv"]) == 1
    error = capsys.readouterr().err.splitlines()[-1]
    assert "--data TadaDataModule" in error
    assert "Union" not in error
    assert main([*config, "--data", "TadaDataModule", "--data.train", "pump.csv"]) == 0
