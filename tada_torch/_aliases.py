"""Module paths of earlier releases, which users' programs import and their pickles name."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and the modules that now hold its names.
_MOVED = {
    "detection._calibration": ("fitting.calibration",),
    "detection._inputs": ("fitting.tables",),
    "detection._layout": ("nn.views.layout",),
    "detection._model": ("fitting.model",),
    "detection.thresholds": ("fitting.thresholds",),
    "nn._extremes": ("nn.views._extremes",),
    "nn._ranks": ("nn.ranks",),
    "nn.level": ("nn.views.level",),
    "nn.scorer": ("nn.views.scorer",),
    "nn.swing": ("nn.views.swing",),
    "nn.topology_view": ("nn.views.topology",),
    "plots": ("report.plots",),
}


class _OldPaths:
    """An import hook for the paths above alone. It comes last, and loads nothing until one is imported."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        return ModuleSpec(name, self) if package == "tada_torch" and path in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__.partition(".")[2]]:
            names = vars(import_module(f"tada_torch.{home}")).items()
            vars(module).update({name: value for name, value in names if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(_OldPaths())
