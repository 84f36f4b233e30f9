import re
import runpy
from pathlib import Path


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
