"""One round of importance sampling: draw from a proposal, and weigh. `run` and both schedulers of `sample` call it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._base.arrays import AnyArray, Count, Mask, Points, Scalar, Vector, namespace
from .._base.modules import Module
from .._base.noise import Noise, Seed
from .._base.quasi import SCRAMBLES, by_scramble, noise_kind
from .._base.tiles import Part, Runs, Swept, sweep
from .._proposals.base import Proposal
from .._targets.faults import Faults
from .._targets.target import Target
from .._weights.tally import Tally, relative_weights

_HOST_BYTES_PER_DRAW = 4096  # at most, so that a tile on the host fills a call of the compiled target


class Draws(NamedTuple):
    """Points in flat unconstrained coordinates, with what is known about each."""

    u: Points
    log_target: Vector
    log_weights: Vector
    labels: Int[AnyArray, "n"] | None = None  # the component that drew each
    aux: PyTree = None
    infinite: Mask | None = None  # where the log density was +inf


class Spent(Module):
    """The evaluations that a proposal made for itself, as a sum over tiles."""

    evaluations: Count

    def absorb(self, error: Self, other: Self) -> tuple[Self, Self]:
        return type(self)(self.evaluations + other.evaluations), error

    def across(self, axes: tuple[str, ...]) -> Self:
        return jax.lax.psum(self, axes)


class Batch(NamedTuple):
    weights: Tally
    faults: Faults
    spent: Spent
    draws: Any  # `Draws`, if they were kept
    noise: Scalar | None = None  # of log Z, if the draws were quasi-random

    @classmethod
    def of(cls, swept: Swept, n: int) -> "Batch":
        (weights, faults, spent, *scrambles), draws = swept
        return cls(weights, faults, spent, draws, _scrambled_error(scrambles[0], n) if scrambles else None)


def draw_and_weigh(
    key: PRNGKeyArray | Seed,
    proposal: Proposal,
    target: Target,
    n: int,
    *,
    quasi: bool = False,
    mesh: Mesh | None = None,
    part: Part | None = None,
    whole: bool = False,
    keep: bool = True,
    sums: Callable[[Points, Vector, Any], tuple] | None = None,
    span: tuple[Count, Count] | None = None,
) -> Swept:
    """Stream n draws X from q, with the log weights log π(X) − log q(X) (the paper's equation 6).

    It runs at once if the key is NumPy's. `sums(points, log weights, components)` adds up an update's statistics on
    the way. With a `span` of (first, count), the draws are numbered from the first, any beyond the count have no
    weight, and what the target records for each is kept.
    """
    xp = namespace(key)
    prepared = proposal.prepared()

    def noise(index: AnyArray, in_runs: bool = False) -> Noise:
        numbers = index if span is None else index + xp.asarray(span[0]).astype(np.uint32)
        return noise_kind(quasi)(key, numbers, proposal.dtype, in_runs)

    def tile(index: AnyArray, valid: Mask, _: None, in_runs: bool = False) -> tuple[tuple, Draws | None]:
        if span is not None:
            valid = valid & (index < xp.asarray(span[1]).astype(np.uint32))
        proposed = prepared.propose(noise(index, in_runs), target, valid)
        u = proposed.points
        valid = valid & xp.isfinite(proposed.log_q)
        found = target(u, valid)
        log_q = xp.where(valid, proposed.log_q, 0)
        log_weights = found.log_target - log_q

        extras = () if sums is None else sums(u, log_weights, proposed.components)
        summaries = [Tally.of(log_weights, log_q, *extras), found.faults, Spent(xp.asarray(proposed.evaluations))]
        if span is not None:
            return tuple(summaries), Draws(u, found.log_target, log_weights, None, found.aux, found.infinite)
        if quasi:
            summaries.append(_scramble_totals(index, log_weights))
        return tuple(summaries), Draws(u, found.log_target, log_weights, proposed.components.labels) if keep else None

    bytes_per_draw = min(proposal.bytes_per_draw, _HOST_BYTES_PER_DRAW) if xp is np else proposal.bytes_per_draw
    runs = Runs(functools.partial(tile, in_runs=True), lambda index: prepared.labels(noise(index)), prepared.num_runs)
    return sweep(
        tile, n, bytes_per_draw, mesh=mesh, xp=xp, part=part, whole=whole, runs=runs if runs.num_kinds else None
    )


def _scramble_totals(index: Array, log_weights: Vector) -> Tally:
    own = (index % SCRAMBLES)[None] == np.arange(SCRAMBLES, dtype=np.uint32)[:, None]
    return Tally.of(log_weights, linear=jnp.where(own, relative_weights(log_weights)[1][None], 0).sum(1))


def _scrambled_error(scrambles: Tally, n: int) -> Scalar:
    totals = scrambles.extras[1]
    shares = (n // SCRAMBLES + (np.arange(SCRAMBLES) < n % SCRAMBLES)) / n
    return jnp.linalg.norm(by_scramble(totals / totals.sum() - shares.astype(totals.dtype)))
