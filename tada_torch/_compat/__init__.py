"""All that exists only for the files, pickles and import paths of earlier releases.

| Module | Upgrades |
| --- | --- |
| `files` | The headers of model files, stream states and checkpoints |
| `layers`, `modules` | The state_dicts and pickles of the layers, and of the detector's torch modules |
| `models`, `detectors`, `training`, `data`, `series` | Other pickles |
| `streams` | The state of a stream that ran the tracker of formats 1 to 4 |
| `tracked/` | That tracker, frozen: it gives the files of format 4's automatic detector their alarms |
| `views` | Subclasses that call the methods which `View` used to have |
| `paths/` | Modules that have moved: a stub for each, which its old package finds through `__path__` |

A live class inherits its `...Upgrade` from here, and knows the present format alone. Where a pickle
names a class in a module that still exists, that module imports the class under its old name.
"""

from importlib import import_module
from pathlib import Path
from typing import Any


def old_paths(package: str = "") -> str:
    """The folder with the stubs of the modules that this package used to have."""
    return str(Path(__file__).parent / "paths" / package)


def earlier(module: str) -> Any:
    """The one door to a module here. It loads when something old is met, and so may import anything."""
    return import_module(f"{__name__}.{module}")


def is_present(constants: Any) -> bool:
    """Whether a recipe with these constants has the present format."""
    return "join_rows" in constants
