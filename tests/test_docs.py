"""The manual's Python runs, and its links lead somewhere."""

import importlib
import inspect
import pkgutil
import re
from collections import defaultdict
from pathlib import Path

import pytest
import torch

import tada_torch
from tada_torch import detection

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


def anchors_of(path):
    headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*PAGES.values(), ROOT / "experiments/results.md"], ids=lambda path: path.name
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors_of(target), f"{file}#{anchor}"


def reference():
    """By package or class: each name in a first column, with its arguments and star; and the others."""
    listed, hidden, owner = defaultdict(dict), defaultdict(set), None
    public, _, others = PAGES["api.md"].read_text("utf-8").partition("## Not for users\n")
    for line in public.splitlines():
        if heading := re.match(r"## (\S+)|\| `(\w+)` member", line):
            owner = heading[1] or heading[2]
        elif line.startswith("| `"):
            for name, arguments, star in re.findall(r"`(\w+)(.*?)`( \*)?", line.split("|")[1]):
                listed[owner][name] = re.findall(r"(?:^\(|, )(\w+)", arguments), bool(star)
    for owner, names in re.findall(r"^\| `(\S+)` \| (.*)", others, re.MULTILINE):
        hidden[owner] = set(re.findall(r"`(\w+)`", names))
    return listed, hidden, others


def test_the_reference_has_just_the_public_names_and_their_arguments():
    listed, hidden, others = reference()
    packages = {f"tada_torch.{module.name}" for module in pkgutil.iter_modules([ROOT / "tada_torch"])}
    packages = packages - {"tada_torch.io"} | {"tada_torch.io.series", "tada_torch.io.models"}
    assert [name for name in packages - set(listed) if "._" not in name and f"`{name}`" not in others] == []
    starred = {name for names in listed.values() for name, (_, star) in names.items() if star}
    assert starred == set(tada_torch.__all__)
    for owner, names in listed.items():
        if "tada_torch" in owner:
            holder = importlib.import_module(owner)
            public = set(names) if holder is tada_torch else set(holder.__all__)
        else:
            holder = getattr(detection, owner)
            own = [kind for kind in holder.__mro__ if re.match(r"tada_torch\.[^_]", kind.__module__)]
            public = {name for kind in own for name in vars(kind) if not name.startswith(("_", "set_"))}
            public |= {name for name in names if hasattr(holder, name)}  # scikit-learn adds some.
        assert set(names) | hidden[owner] == public, owner
        for name, (arguments, _) in names.items():
            if arguments:
                assert set(arguments) <= set(inspect.signature(getattr(holder, name)).parameters), name
