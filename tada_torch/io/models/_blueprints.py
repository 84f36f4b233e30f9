"""Modules as plain data, so that a file can rebuild them without holding or naming any code to import."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from tada_torch import nn as layers
from tada_torch import topology
from tada_torch.nn.views.either import EitherView

# A module is described by its constructor's arguments, which it keeps as attributes of the same names.
_KNOWN: dict[str, type[nn.Module]] = {
    name: kind
    for package in (layers, topology)
    for name in package.__all__
    if isinstance(kind := getattr(package, name), type) and issubclass(kind, nn.Module)
} | {"EitherView": EitherView}


class MissingPartError(ValueError):
    """A file needs a part that only its user has the code for."""


def describe(value: Any, role: str = "") -> Any:
    """`value` as data that JSON can hold. A user's own code becomes a placeholder for `role`."""
    if isinstance(value, list | tuple | range | np.ndarray | nn.ModuleList):
        return [describe(item, role) for item in value]
    if _KNOWN.get(type(value).__name__) is type(value):
        parameters = inspect.signature(type(value)).parameters.values()
        names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        return {"class": type(value).__name__, "args": {n: describe(getattr(value, n), n) for n in names}}
    if isinstance(value, layers.View):
        plain = {n: v for n, v in vars(value).items() if isinstance(v, str | int | float) and n[0] != "_"}
        return {"own": "views", "name": type(value).__name__, "settings": plain}
    if callable(value):
        return {"own": role, "name": getattr(value, "__name__", type(value).__name__)}
    return value.item() if isinstance(value, np.generic) else value


def build(blueprint: Any, own: Mapping[str, Any]) -> Any:
    """Undo `describe`, filling placeholders from `own`. Modules come back unfitted, and lists as tuples."""
    if isinstance(blueprint, list):
        return tuple(build(item, own) for item in blueprint)
    if not isinstance(blueprint, dict):
        return blueprint
    if "own" in blueprint:
        role = blueprint["own"]
        if role == "views":
            return _own_view(blueprint, own.get(role) or ())
        if own.get(role) is None:
            raise MissingPartError(
                f"This model uses your own {role}, {blueprint['name']}, and files hold no code. "
                f"Load it in Python and pass {role}=... again."
            )
        return own[role]
    arguments = {name: build(value, own) for name, value in blueprint["args"].items()}
    with torch.random.fork_rng(devices=[]):  # Initial weights are about to be replaced; spend no randomness.
        return _KNOWN[blueprint["class"]](**arguments)


def _own_view(blueprint: dict[str, Any], views: Any) -> layers.View:
    """A copy of the user's view of that class, with the window and the plain settings that it had."""
    for view in [views] if isinstance(views, layers.View) else views:
        if type(view).__name__ == blueprint["name"]:
            view = copy.deepcopy(view)
            vars(view).update(blueprint["settings"])
            return view
    raise MissingPartError(
        f"This model uses your own view, {blueprint['name']}, and files hold no code. "
        f"Load it in Python and pass views=[{blueprint['name']}(...)] again."
    )
