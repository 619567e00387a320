"""Pickles that outlive the package's private layout.

A pickle names public classes only, by their public names. What a fit keeps for `with_order`
travels as plain data, with a format version, and is migrated from those of earlier releases.
"""

import sys
from dataclasses import fields, is_dataclass, replace
from types import ModuleType
from typing import Any

from lqoid.fit import Reference

# The private classes that the first release's pickles name. They also name its public classes,
# `Decomposition` and `Quadrature` by the modules that still offer them.
_RETIRED = {
    "lqoid._settings": ("Settings",),
    "lqoid.data._misfit": ("Block", "Observations"),
    "lqoid.refine": (),
    "lqoid.refine._balance": ("Reference",),
    "lqoid.refine._strategy": ("Reducer",),
}
_KIND = "__kind__"


class _Retired:
    """Takes in the state of a class that no longer exists."""


def register_retired_modules() -> None:
    """Let `pickle` find the retired classes."""
    for name, classes in _RETIRED.items():
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module).update(dict.fromkeys(classes, _Retired))


def as_plain(value: Any) -> Any:
    """Turn nested dataclasses into dictionaries."""
    if is_dataclass(value):
        parts = {field.name: as_plain(getattr(value, field.name)) for field in fields(value)}
        return {_KIND: type(value).__name__, **parts}
    return tuple(map(as_plain, value)) if type(value) is tuple else value


def from_plain(value: Any, kinds: tuple[type, ...]) -> Any:
    """Undo `as_plain`, for dataclasses of these kinds."""
    if isinstance(value, dict) and _KIND in value:
        kind = next(kind for kind in kinds if kind.__name__ == value[_KIND])
        return kind(**{key: from_plain(part, kinds) for key, part in value.items() if key != _KIND})
    return tuple(from_plain(part, kinds) for part in value) if type(value) is tuple else value


def from_format_2(value: Any, kinds: tuple[type, ...]) -> Any:
    """Undo the `as_plain` of format 2. A reference of kernels is held against the samples anew."""
    if not isinstance(value, dict) or _KIND not in value:
        return from_plain(value, kinds)
    if value[_KIND] != "Reducer" or (old := value["reference"]) is None:
        return from_plain({key: from_format_2(x, kinds) for key, x in value.items()}, kinds)
    reducer = from_plain({**value, "reference": None}, kinds)
    known = {key: old[key] for key in ("bad", "uncertainty", "moved", "dropped", "limit")}
    return replace(reducer, reference=Reference.of(old["system"], reducer.observations, **known))


def from_format_1(value: Any, kinds: tuple[type, ...]) -> Any:
    """Undo the `as_plain` of format 1.

    A reference of kernels is kept, and held against the samples anew. That of records is fitted
    again when it is first needed.
    """
    kind = value.get(_KIND) if isinstance(value, dict) else None
    if kind == "Reducer":
        parts = {key: part for key, part in value.items() if key not in ("reference", "made_for")}
        reducer, old = from_plain(parts, kinds), value["reference"]
        if old is None:
            return reducer
        known = {key: old[key] for key in ("bad", "uncertainty", "dropped")}
        reference = Reference.of(old["system"], reducer.observations, **known)
        # The search for a reference ended early where only a low order was asked for.
        is_whole = old["uncertainty"] is None or old["is_complete"] or value["made_for"] is None
        return replace(reducer, reference=replace(reference, limit=None if is_whole else 0))
    if kind in ("Fitting", "RecordFitting", "FactoredFitting"):
        was_refined = kind == "RecordFitting" and value["reference"] is not None
        value = {**value, "reference": None} if was_refined else value
        parts = {key: from_format_1(part, kinds) for key, part in value.items()}
        if kind == "FactoredFitting":
            lines = {key: parts.pop(key) for key in ("n_lines", "spread")}
            own = parts["linear"].reducer
            parts["reducer"] = replace(own, **lines)
            parts["linear"] = replace(parts["linear"], reducer=parts["reducer"])
        fitting = from_plain(parts, kinds)
        return replace(fitting, reference=fitting.unrefined()) if was_refined else fitting
    return from_plain(value, kinds)
