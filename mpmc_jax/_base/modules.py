"""Equinox modules that are cheap enough to call from a Python loop."""

from typing import Any

import equinox as eqx


class Module(eqx.Module):
    """Its methods are plain ones. Equinox would make a pytree of each as it is looked up, at 50 µs a time."""

    __getattribute__ = object.__getattribute__


def replace(module: Any, **fields: Any) -> Any:
    """A copy with some fields changed, skipping the constructor's checks."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed
