"""Modules as plain data, so that a file can rebuild them without holding or naming any code to import.

A built-in module is `{"class": ..., "args": ...}`. A part that the user wrote is a placeholder,
`{"own": role, "name": ...}`, which is filled from the parts that they pass again on loading.
"""

import inspect
from collections.abc import Mapping, Set
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from tada_torch import nn as layers
from tada_torch import topology
from tada_torch.io.models._parts import GivenParts
from tada_torch.io.models._settings import settings_of
from tada_torch.io.series import format_duration, parse_duration
from tada_torch.nn.checks import PlainChecks
from tada_torch.nn.views.either import EitherView
from tada_torch.nn.views.expected import ExpectedView
from tada_torch.nn.views.running import Running
from tada_torch.nn.views.tree import TreeView

# A module is described by its constructor's arguments, which it keeps as attributes of the same names.
_KNOWN: dict[str, type[nn.Module]] = {
    name: kind
    for package in (layers, topology)
    for name in package.__all__
    if isinstance(kind := getattr(package, name), type) and issubclass(kind, nn.Module)
} | {kind.__name__: kind for kind in (EitherView, ExpectedView, TreeView, PlainChecks, Running)}


def describe(value: Any, role: str = "", origin: int | None = None) -> Any:
    """`value` as data that JSON can hold. A user's own code becomes a placeholder for `role`.

    `origin` is the place, among the views that the user gave, of the one that this is or lies in.
    """
    if isinstance(value, list | tuple | range | np.ndarray | nn.ModuleList | pd.Index | pd.Series | Set):
        return [describe(item, role, origin) for item in value]
    origin = getattr(value, "_origin", origin) if isinstance(value, layers.View) else origin
    where = {} if origin is None else {"origin": origin}
    if _KNOWN.get(type(value).__name__) is type(value):
        parameters = inspect.signature(type(value)).parameters.values()
        names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        described = {
            "class": type(value).__name__,
            "args": {n: describe(getattr(value, n), n, origin) for n in names},
        }
        return described | where if isinstance(value, layers.View) else described
    if isinstance(value, layers.View):
        return {"own": "views", "name": type(value).__name__, "settings": settings_of(value)} | where
    if callable(value):
        return {"own": role, "name": getattr(value, "__name__", type(value).__name__)} | where
    if isinstance(value, timedelta | np.timedelta64):
        return format_duration(parse_duration(value), 12)
    return value.item() if isinstance(value, np.generic) else value


def build(blueprint: Any, parts: Mapping[str, Any]) -> Any:
    """Undo `describe`, filling placeholders from `parts`. Modules come back unfitted, and lists as tuples."""
    return _build(blueprint, GivenParts(parts), state=0)


def roles_in(blueprint: Any) -> set[str]:
    """The roles of the user's own parts anywhere in this plain data."""
    if isinstance(blueprint, dict) and "own" in blueprint and "name" in blueprint:
        return {blueprint["own"]}
    if isinstance(blueprint, dict | list):
        return set().union(*map(roles_in, blueprint.values() if isinstance(blueprint, dict) else blueprint))
    return set()


def _build(blueprint: Any, parts: GivenParts, state: int) -> Any:
    """`state` numbers the normal state, among those of an `EitherView`, that is being built."""
    if isinstance(blueprint, list):
        return tuple(_build(item, parts, state) for item in blueprint)
    if not isinstance(blueprint, dict):
        return blueprint
    built = parts.fill(blueprint, state) if "own" in blueprint else _construct(blueprint, parts, state)
    if "origin" in blueprint and isinstance(built, layers.View):
        vars(built)["_origin"] = blueprint["origin"]
    return built


def _construct(blueprint: dict[str, Any], parts: GivenParts, state: int) -> nn.Module:
    kind, described = _KNOWN[blueprint["class"]], blueprint["args"]
    if kind is EitherView:
        members = [_build(member, parts, number) for number, member in enumerate(described["members"])]
        return EitherView(members, described["factors"])
    arguments = {name: _build(value, parts, state) for name, value in described.items()}
    if arguments.get("window") == 0:  # A view holds 0 for the None that it was given.
        arguments["window"] = None
    with torch.random.fork_rng(devices=[]):  # Initial weights are about to be replaced; spend no randomness.
        return kind(**arguments)
