"""Which data sets share a compiled program. Those of unequal length are padded to a few sizes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .._base.inputs import warn
from .._ragged.padding import CannotPad, Padded
from .catalogue import Catalogue
from .data import Data, Members

MOST_GROUPS = 4  # of padded data sets
# Padding that costs as much as a compilation: 20 s, at about 10,000 evaluations for a fit and 4 ns for each number.
_COMPILATION_IN_NUMBERS = 5e5
_COMPILATION_IN_FITS = 16  # on the host


class Entry(NamedTuple):
    """All that differs between the members of a group."""

    datum: PyTree
    rows: list  # of the options that vary
    extras: list  # that tell a padded datum's own size


class Group(NamedTuple):
    members: Members
    shapes: PyTree = None  # of a datum. None leaves the members to the host
    padding: Padded | None = None
    kinds: Int[np.ndarray, " members"] | None = None  # of each member, as the padding numbers them

    def entries(self, catalogue: Catalogue, members: Members) -> Entry:
        """Along a first axis."""
        extras = []
        if self.padding is not None and self.kinds is not None:
            kinds = self.kinds[np.searchsorted(self.members, members)]
            extras = jax.tree.map(lambda *leaves: np.stack(leaves), *map(functools.cache(self.padding.extras), kinds))
        rows = [stack[members].astype(jax.dtypes.canonicalize_dtype(stack.dtype)) for stack in catalogue.varying.stacks]
        return Entry(catalogue.data.stacked(members, self.shapes), rows, extras)


def groups_of(data: Data, fn: Callable[[PyTree, PyTree], Any], example: PyTree) -> list[Group]:
    """For `fn(x, datum)`, with an x like the example."""
    if len(data.by_shape) == 1:
        return [Group(data.by_shape[0], data.shapes(0))]
    position = jax.eval_shape(lambda: example)

    groups, left = [], []
    counts = np.array([len(members) for members in data.by_shape])
    sizes = np.array([data.size(members[0]) for members in data.by_shape])
    refusal = None
    for kinds in _buckets(counts, sizes):
        by_shape = [data.by_shape[kind] for kind in kinds]
        shapes = [data.shapes(members[0]) for members in by_shape]
        try:
            padding = Padded.of(fn, position, shapes)
        except CannotPad as error:
            refusal = error
            left += by_shape
            continue
        left += [members for members, covered in zip(by_shape, padding.covered, strict=True) if not covered]
        if padding.covered.any():
            groups.append(_padded_group(by_shape, padding))

    if refusal is not None:
        warn(
            f"The data sets cannot be padded to a common length, since {refusal}. Each length is compiled or fitted on "
            "its own, which is slow. To avoid that, pad them yourself and pass a mask among the data"
        )
    groups += [Group(members, data.shapes(members[0])) for members in left if len(members) >= _COMPILATION_IN_FITS]
    few = [members for members in left if len(members) < _COMPILATION_IN_FITS]
    return [*groups, Group(np.sort(np.concatenate(few)))] if few else groups


def _padded_group(by_shape: list[Members], padding: Padded) -> Group:
    covered = np.flatnonzero(padding.covered)
    members = np.concatenate([by_shape[kind] for kind in covered])
    kinds = np.repeat(covered, [len(by_shape[kind]) for kind in covered])
    order = np.argsort(members)
    return Group(members[order], padding.shapes, padding, kinds[order])


def _buckets(counts: Int[np.ndarray, " kinds"], sizes: Int[np.ndarray, " kinds"]) -> list[Any]:
    """Runs of the kinds, which rise in size. A run is cut in two while that saves more than a compilation."""
    ends = [len(sizes)]
    while len(ends) < MOST_GROUPS:
        bucket = np.searchsorted(ends, np.arange(len(sizes)), side="right")
        totals = np.append(0, counts.cumsum())
        members_below = totals[1:] - totals[np.append(0, ends)[bucket]]
        savings = members_below * (sizes[np.array(ends)[bucket] - 1] - sizes)
        if savings.max() < _COMPILATION_IN_NUMBERS:
            break
        ends = sorted([*ends, int(savings.argmax()) + 1])
    return np.split(np.arange(len(sizes)), ends[:-1])
