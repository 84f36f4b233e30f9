import re
import runpy
from pathlib import Path

import numpy as np
from scipy.ndimage import label


def test_the_example_trains_and_its_export_runs_with_torch_alone(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[1] / "examples/classify_and_export.py"), run_name="__main__")
    assert float(capfd.readouterr().out.split("torch alone:")[1].split()[0]) > 0.9


def test_the_unsupervised_example_alarms_with_torch_alone(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[1] / "examples/detect_and_export.py"), run_name="__main__")
    shares = {name: int(share) for name, share in re.findall(r"(\w+): (\d+)% of", capfd.readouterr().out)}
    assert shares["normal"] <= 5
    assert min(shares["loose"], shares["offset"]) >= 75


def test_the_graph_example_tells_near_chords_from_far_ones(capfd):
    runpy.run_path(str(Path(__file__).parents[1] / "examples/classify_graphs.py"), run_name="__main__")
    assert float(capfd.readouterr().out.split()[-1]) > 0.9


def test_the_topological_loss_closes_the_ring(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/mend_ring.py"), run_name="__main__")
    before, after = example["before"].numpy(), example["image"].numpy()
    pieces_and_backgrounds = [
        (label(image >= 0.5, np.ones((3, 3)))[1], label(image < 0.5)[1]) for image in (before, after)
    ]
    assert pieces_and_backgrounds == [(1, 1), (1, 2)]
    assert np.abs(after - before).mean() < 0.05
    assert (tmp_path / "mended.png").exists()
