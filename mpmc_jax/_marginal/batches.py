"""Frozen rules, dealt into batches of one shape, and the pure function that evaluates them.

A batch holds all that its groups need. Were it to index arrays of all the groups, each would get a cotangent of that
length from every batch, and a gradient's time would grow as the square of the number of groups.
"""

import collections
import functools
import itertools
import math
import sys
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.arrays import AnyArray, rounded
from .._base.capacity import take_rows
from .._base.modules import Module
from .._base.tiles import concatenate, pad_rows, split_evenly
from .._catalogue.data import Members
from .._catalogue.groups import Entry
from .affine import Affine
from .follow import evaluations_at_once, follow
from .joint import Joint
from .nodes import Mixtures, Tiles, weigh
from .rules import Rules

_BATCH_NUMBERS = 2**16  # in the largest array of a batch
_WASTE = 0.5  # of all the work, that is worth spending to spare the compilation of a program
_LARGEST_BLOCK = 64  # nodes


class _Batch(NamedTuple):
    entries: Entry
    modes: Affine  # with axes (groups, modes)
    trust: Float[AnyArray, "groups modes"]
    owners: Int[AnyArray, "groups K"]
    mixtures: Mixtures  # each component in the coordinates of its mode
    tiles: Tiles
    is_real: Bool[AnyArray, "tiles"]


class Batches(Module):
    """Of groups that share a shape of datum and a number of places for components."""

    joint: Joint
    stack: _Batch  # with a first axis of batches
    block: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, joint: Joint, entries: Entry, rules: Rules, dtype: np.dtype, rng: np.random.Generator
    ) -> tuple[Self, Int[np.ndarray, "groups"]]:
        """Also where each group comes among the values."""
        rules = rules.with_places(max(rules.count.max(), rules.owners.max() + 1))
        p, sizes = rules.modes.dim, rules.sizes
        modes, trust = take_rows((rules.modes, rules.trust), (slice(None), slice(rules.owners.max() + 1)))
        mixtures = rules.mixtures()
        owning = take_rows(modes, (np.arange(len(sizes))[:, None], rules.owners))
        mixtures = mixtures._replace(components=mixtures.components.within(owning))

        evaluations = max(sizes.sum(), trust.size * evaluations_at_once(p))
        widest = max(joint.widest, sizes.shape[1] * p)
        count = min(math.ceil(evaluations * widest / _BATCH_NUMBERS), len(sizes))
        members, is_member = _dealt(sizes.sum(1), count)
        block = int(min(sizes[sizes > 0].min(), _LARGEST_BLOCK))
        tiles = Tiles.of(sizes[members.ravel()] * is_member.reshape(-1, 1), p, block, rng)
        batch_of_tiles, own_group = np.divmod(tiles.group, members.shape[1])
        rows, is_real = _rows_by_batch(batch_of_tiles, count)
        tiles = take_rows(tiles._replace(group=own_group), rows)

        parts = rounded((modes, trust, rules.owners.astype(np.int32), mixtures), dtype)
        stack = _Batch(*take_rows((entries, *parts), members), tiles, is_real)
        places = np.empty(len(sizes), int)
        places[members[is_member]] = np.flatnonzero(is_member)
        return cls(joint, jax.device_put(stack), block), places

    @property
    def size(self) -> int:
        """Of the values, with their padding."""
        return math.prod(self.stack.owners.shape[:2])

    def __call__(self, params: PyTree) -> Float[Array, "size"]:
        # Where the caller's jit takes the rules for constants, XLA would compute every node as it compiles.
        stack = jax.lax.optimization_barrier(self.stack)
        one = functools.partial(_log_integrals, self.joint, params, self.block)
        if len(stack.is_real) == 1:
            return one(take_rows(stack, 0))
        return jax.lax.map(jax.checkpoint(one, prevent_cse=False), stack).ravel()


def by_program(pieces: list[tuple[Members, Rules]]) -> list[tuple[Members, Rules]]:
    """Groups by their number of places for components. They join those with more, if that wastes little."""
    by_places = collections.defaultdict(list)
    for members, rules in pieces:
        for places, rows in rules.by_places():
            by_places[places].append((members[rows], take_rows(rules, rows).with_places(places)))
    work = {places: sum(rules.sizes.sum() for _, rules in parts) * places for places, parts in by_places.items()}
    programs = []
    waiting: list[tuple[Members, Rules]] = []
    for places, more in itertools.pairwise([*sorted(by_places), sys.maxsize]):
        waiting += by_places[places]
        if work[places] * (more / places - 1) > _WASTE * sum(work.values()):
            programs.append(concatenate([(members, rules.with_places(places)) for members, rules in waiting]))
            waiting = []
    return programs


def _dealt(
    nodes: Int[np.ndarray, "groups"], count: int
) -> tuple[Int[np.ndarray, "count n"], Bool[np.ndarray, "count n"]]:
    """The largest first, back and forth, which evens the batches. Padding repeats a group."""
    order = np.append(np.argsort(-nodes, stable=True), np.full(-len(nodes) % count, -1)).reshape(-1, count)
    order[1::2] = order[1::2, ::-1]
    return np.maximum(order.T, 0), order.T >= 0


def _rows_by_batch(
    batches: Int[np.ndarray, "tiles"], count: int
) -> tuple[Int[np.ndarray, "count n"], Bool[np.ndarray, "count n"]]:
    lengths = np.bincount(batches, minlength=count)
    places = np.arange(lengths.max())
    is_real = places < lengths[:, None]
    return (lengths.cumsum() - lengths)[:, None] + places * is_real, is_real


def _log_integrals(joint: Joint, params: PyTree, block: int, batch: _Batch) -> Float[Array, "groups"]:
    mixtures = jax.vmap(functools.partial(_moved, joint, params))(*batch[:5])

    def summed(tile: Tiles) -> tuple[Array, Array]:
        log_weights = weigh(joint, params, batch.entries, mixtures, block, tile).log_weights
        top = jax.lax.stop_gradient(log_weights.max())
        return top, jnp.exp(log_weights - _finite(top)).sum()

    # One group alone may be too large for a batch.
    pieces, size = split_evenly(len(batch.is_real), max(2 * _BATCH_NUMBERS // block // joint.widest, 1))
    if pieces == 1:
        tops, sums = jax.vmap(summed)(batch.tiles)
    else:
        rows = pad_rows(np.arange(len(batch.is_real)), pieces * size).reshape(pieces, size)
        parts = jax.lax.map(jax.checkpoint(jax.vmap(summed), prevent_cse=False), take_rows(batch.tiles, rows))
        tops, sums = (part.ravel()[: len(batch.is_real)] for part in parts)

    groups, count = batch.tiles.group, len(batch.owners)
    tops = jnp.where(batch.is_real, tops, -jnp.inf)
    top = jax.ops.segment_max(tops, groups, count)
    total = jax.ops.segment_sum(sums * jnp.exp(tops - _finite(top)[groups]), groups, count)
    return top + jnp.log(jnp.where(jnp.isfinite(top), total, 1))


def _moved(
    joint: Joint,
    params: PyTree,
    entry: Entry,
    modes: Affine,
    trust: Float[Array, "modes"],
    owners: Int[Array, "K"],
    mixture: Mixtures,
) -> Mixtures:
    """One group's mixture, with each component where its mode has taken it."""

    def one(mode: Affine, trust: Array) -> Affine:
        moved = follow(functools.partial(joint.values, params, entry), mode, trust).frame
        is_sound = (trust > 0) & jnp.isfinite(moved.log_volume + moved.centre.sum())
        return jax.tree.map(lambda new, old: jnp.where(is_sound, new, old), moved, mode)

    modes = jax.vmap(one)(modes, trust)
    modes = take_rows(modes, owners) if len(trust) > 1 else modes
    return mixture._replace(components=modes.after(mixture.components))


def _finite(top: Array) -> Array:
    return jnp.where(jnp.isfinite(top), top, 0)
