"""Some groups at one value of the parameters, as the host evaluates them while it fits their rules.

Each program takes a fixed number of rows, so it is compiled once, however many groups are still unsettled.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .._base.arrays import rounded
from .._base.capacity import take_rows
from .._base.compiled import compiled
from .._base.tiles import pad_rows
from .._catalogue.groups import Entry
from .affine import Affine
from .follow import Followed, evaluations_at_once, follow
from .joint import Joint
from .nodes import Mixtures, Tiles, Weighed, weigh
from .rules import BLOCK, Rules

Groups = Int[np.ndarray, "groups"]  # places in a chunk

_CALL_NUMBERS = 2**17  # in the largest array of one call
_ROWS_FOR_EACH = 64  # group of the chunk, at most


@dataclasses.dataclass(frozen=True)
class Chunk:
    joint: Joint
    params: PyTree
    entries: Entry  # on the device, with a first axis of `capacity`
    capacity: int
    num_groups: int  # in the whole model
    dtype: np.dtype
    rng: np.random.Generator

    def followed(self, groups: Groups, frames: Affine, trust: float) -> Followed:
        return self._in_rows(
            _follow, evaluations_at_once(frames.dim), (), (groups, frames, np.full(len(groups), trust))
        )

    def values(
        self, groups: Groups, u: Float[np.ndarray, "groups p n"]
    ) -> tuple[Float[np.ndarray, "groups n"], Bool[np.ndarray, "groups n"]]:
        """As the function gave them, and whether each point is resolved."""
        return self._in_rows(_values, u.shape[-1], (), (groups, u))

    def log_integrals(self, groups: Groups, rules: Rules, repeats: int) -> Float[np.ndarray, "repeats groups"]:
        """Each repeat has its own shifts."""
        estimates = np.empty((repeats, len(groups)))
        for places, rows in rules.by_places():
            mixtures = take_rows(rules, rows).with_places(places).mixtures()
            tiles = Tiles.of(np.tile(mixtures.sizes, (repeats, 1)), rules.modes.dim, BLOCK, self.rng)
            sums = self._weighed(_log_sum, groups[rows], mixtures, tiles._replace(group=tiles.group % len(rows)))
            starts = np.flatnonzero(np.diff(tiles.group, prepend=-1))
            estimates[:, rows] = np.logaddexp.reduceat(sums, starts).reshape(repeats, -1)
        return estimates

    def nodes(self, groups: Groups, rules: Rules) -> Weighed:
        """For each group, padded with nodes of no weight."""
        p, length = rules.modes.dim, rules.sizes.sum(1).max() // BLOCK
        u = np.zeros((len(groups), length, p, BLOCK))
        log_target, log_weights = np.full((2, len(groups), length, BLOCK), -np.inf)
        for places, rows in rules.by_places():
            mixtures = take_rows(rules, rows).with_places(places).mixtures()
            tiles = Tiles.of(mixtures.sizes, p, BLOCK, self.rng)
            place = rows[tiles.group], np.arange(len(tiles.group)) - np.searchsorted(tiles.group, tiles.group)
            u[place], log_target[place], log_weights[place] = self._weighed(_nodes, groups[rows], mixtures, tiles)
        flat = len(groups), length * BLOCK
        return Weighed(u.swapaxes(1, 2).reshape(flat[0], p, -1), log_target.reshape(flat), log_weights.reshape(flat))

    def _weighed(self, program: Callable, groups: Groups, mixtures: Mixtures, tiles: Tiles) -> Any:
        """The tiles number the groups as they are given here."""
        places = np.zeros(self.capacity, int)
        places[groups] = np.arange(len(groups))
        of_all = jax.device_put(rounded(take_rows(mixtures, places), self.dtype))
        return self._in_rows(program, BLOCK, (of_all,), tiles._replace(group=groups[tiles.group]))

    def _in_rows(self, program: Callable, evaluations: int, shared: tuple, rows: PyTree) -> Any:
        """Floats come back as float64."""
        wanted = min(_CALL_NUMBERS / evaluations / self.joint.widest, _ROWS_FOR_EACH * self.capacity)
        size = 2 ** max(round(math.log2(wanted)), 0)
        count = len(jax.tree.leaves(rows)[0])
        rows = pad_rows(rounded(rows, self.dtype), count + -count % size)
        fixed = self.joint, self.params, self.entries, *shared
        calls = [program(*fixed, take_rows(rows, slice(first, first + size))) for first in range(0, count, size)]
        return rounded(jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *calls), np.float64)


@compiled
def _follow(joint: Joint, params: PyTree, entries: Entry, rows: tuple) -> Followed:
    def one(group: Any, frame: Affine, trust: Any) -> Followed:
        return follow(functools.partial(joint.values, params, take_rows(entries, group)), frame, trust)

    return jax.vmap(one)(*rows)


@compiled
def _values(joint: Joint, params: PyTree, entries: Entry, rows: tuple) -> tuple:
    return jax.vmap(lambda group, u: joint.raw(params, take_rows(entries, group), u))(*rows)


@compiled
def _nodes(joint: Joint, params: PyTree, entries: Entry, mixtures: Mixtures, tiles: Tiles) -> Weighed:
    return jax.vmap(functools.partial(weigh, joint, params, entries, mixtures, BLOCK))(tiles)


@compiled
def _log_sum(joint: Joint, params: PyTree, entries: Entry, mixtures: Mixtures, tiles: Tiles) -> Any:
    return jax.nn.logsumexp(_nodes(joint, params, entries, mixtures, tiles).log_weights, 1)
