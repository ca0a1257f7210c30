"""Options that may differ by data set, which they do by having a first axis of data sets."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._base.inputs import is_array_like
from .._mixtures.base import Mixture
from .._proposals.positioned import Positioned
from .._results.result import Result
from .._sample.limits import limits_by_shape
from .._targets.layout import Layout


@dataclasses.dataclass(frozen=True)
class _Stack:
    """Stands for a leaf that has a row for each data set."""

    rows: np.ndarray


@dataclasses.dataclass(frozen=True)
class Varying:
    options: dict[str, Any]

    @classmethod
    def of_start(cls, count: int, initial: Any) -> Self:
        return cls({"initial": _read_initial(initial, count)})

    @classmethod
    def of_region(
        cls, count: int, takes: Callable[[PyTree], Any], position: Any, scale: Any, bounds: Any, initial: Any
    ) -> Self:
        """`takes(position)` raises unless the log density can be computed at a position of that shape."""
        readings = _readings(position, count)
        has_table = any(np.ndim(leaf.rows) > 1 for leaf in _stacks(readings[-1]))
        position = _first_that_fits(readings[::-1] if has_table else readings, takes)
        layout = Layout.of(_row(position, 0))[0]
        scale = _first_that_fits(_readings(scale, count), lambda one: layout.spread(one, "scale"))
        bounds = _first_that_fits(_readings(bounds, count), lambda one: limits_by_shape(layout, one))
        return cls({"position": position, "scale": scale, "bounds": bounds} | cls.of_start(count, initial).options)

    def __getitem__(self, member: int) -> dict[str, Any]:
        return self.with_rows(self.rows(member))

    def rows(self, member: int) -> list[np.ndarray]:
        return [stack[member, ...] for stack in self.stacks]

    @functools.cached_property
    def stacks(self) -> list[np.ndarray]:
        return [stack.rows for value in self.options.values() for stack in _stacks(value)]

    def with_rows(self, rows: list) -> dict[str, Any]:
        """The options of a data set, given its row of each of the `stacks`."""
        remaining = iter(rows)
        return {name: _filled(value, lambda _: next(remaining)) for name, value in self.options.items()}


def _stacks(value: Any) -> list[_Stack]:
    return [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, _Stack)]


def _filled(value: Any, row_of: Callable[[_Stack], Any]) -> Any:
    if not _stacks(value):
        return value
    return jax.tree.map(lambda leaf: row_of(leaf) if isinstance(leaf, _Stack) else leaf, value)


def _row(value: Any, member: int) -> Any:
    return _filled(value, lambda stack: stack.rows[member])


def _readings(value: Any, count: int) -> list:
    """As it is; with the tables of `count` rows differing by data set; and with the vectors of that length too."""

    def reading(least_rank: int) -> Any:
        def mark(leaf: Any) -> Any:
            varies = is_array_like(leaf) and np.ndim(leaf) >= least_rank and len(leaf) == count
            return _Stack(_as_floats(leaf)) if varies else leaf

        return jax.tree.map(mark, value, is_leaf=is_array_like)

    by_number = {len(_stacks(one)): one for one in (reading(1), reading(2))}
    return [value, *(by_number[number] for number in sorted(by_number) if number)]


def _as_floats(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array if array.dtype.kind == "f" else array.astype(float)


def _first_that_fits(readings: list, takes: Callable[[Any], Any]) -> Any:
    """If none does, the first. Its error comes when the problem is posed."""
    for reading in readings if len(readings) > 1 else ():
        with contextlib.suppress(TypeError, ValueError, LookupError):
            takes(_row(reading, 0))
            return reading
    return readings[0]


def _read_initial(initial: Any, count: int) -> Any:
    """A stack of results, proposals or mixtures gives each data set a start of its own."""
    if isinstance(initial, Result) and initial.status.ndim:
        initial = initial.mixture if initial.proposal is None else initial.proposal
    mixture = initial.inner.marginal.base if isinstance(initial, Positioned) else initial
    if not isinstance(mixture, Mixture) or mixture.alpha.ndim == 1:
        return initial
    if mixture.alpha.shape[:-1] != (count,):
        raise ValueError(
            f"initial must be one start, or one for each of the {count} data sets; got {mixture.alpha.shape[:-1]}"
        )
    return jax.tree.map(lambda leaf: _Stack(np.asarray(leaf)) if eqx.is_array(leaf) else leaf, initial)
