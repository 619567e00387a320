"""Pickles that outlive the package's private layout.

A pickle names public classes only, by their public names. What a fit keeps for `with_order`
travels as plain data, and is dropped by a release that cannot use it.
"""

import sys
from dataclasses import fields, is_dataclass
from types import ModuleType
from typing import Any

# The private classes that the first release's pickles name. They also name its public classes,
# `Settings`, `Decomposition` and `Quadrature` by the modules that still offer them.
_RETIRED = {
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
