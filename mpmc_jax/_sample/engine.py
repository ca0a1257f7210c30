"""What every part of `sample` works through: the target, the random numbers, the budget, and the heavy arithmetic.

That arithmetic is the mixtures' own. It runs at once in NumPy or, where compiling it pays, jitted on the devices.
The choice is made by sizes and never by the clock, so that a key fixes the result.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree, UInt32

from .._base.arrays import AnyArray, Points, Vector, namespace, rounded
from .._base.devices import at_once, gathered
from .._base.modules import replace
from .._base.quasi import noise_kind
from .._base.tiles import concatenate, pad_rows, sweep
from .._mixtures.defensive import DefensiveMixture
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.em import UpdateRule, Weighted, refit
from .._mixtures.reshape import pad, student_t
from .._targets.climb import Terrain
from .._targets.faults import Faults
from .._targets.host import Target
from .._targets.space import Space
from .._targets.warp import Warp
from .._wide.bridge import Crossing, Effort, Marginal, Request
from .._wide.host import Crosser
from .._wide.survey import probe_step
from .budget import CHECK_SHARE, DEFAULT_EVALUATIONS, RUGGED_EVALUATIONS, WIDE_EVALUATIONS, Budget
from .region import Region
from .round import Round

LARGE = 2**22  # numbers in a draw, from which even a CPU repays the compilation
_CHUNK = 2**24  # numbers drawn in one call
_TRIAL = 16  # points in a call that only shows how slow the target is
_BRIDGED_CHUNK = 1024  # draws between two looks at the clock
_TIMED = 64  # fewer draws do not fill the cores
_WITNESSES = 16
_INFINITE_KEPT = 4096
COPIES = 4  # of a round's draws that are in memory at once, at most


class Engine:
    def __init__(
        self,
        key: PRNGKeyArray,
        target_in: Callable[[Space], Target],
        region: Region,
        budget: Budget,
        quasi: bool = False,
    ):
        self._target_in, self.budget, self.quasi = target_in, budget, quasi
        self.region = region
        self.target: Any = target_in(region.space)
        self.dim, self.dtype = len(region.position), region.position.dtype  # the mixture's dimension
        self.gradient_cost = 1 if self.target.has_gradient else self.dim + 1
        self.marginal: Marginal | None = None
        self.seed, self.streams = np.asarray(jax.random.key_data(key)).tolist(), 0
        self.faults = Faults.none(region.space.layout.size, float)  # in the user's coordinates
        self.infinite = np.zeros((0, self.dim))  # the first points at which the log density was +inf
        self.witnesses: tuple[Points, Vector] | None = None  # recent points and their values
        self.latest_round: Round | None = None  # of the fit, to stand as the final draw if the run is called off

    def move_to(self, region: Region) -> None:
        """Work from now on in other coordinates of the same region."""
        if region is not self.region:
            self.infinite = region.space.unconstrain(self.region.space.constrain(self.infinite)[0])
            self.region, self.target, self.witnesses = region, self._target_in(region.space), None
            self.latest_round = None

    def adopt(self, marginal: Marginal | None) -> None:
        """From now on the mixture has only the scales, and each draw of them crosses this bridge. None undoes that."""
        self.marginal, self.dim = marginal, len(marginal.frame.scales if marginal else self.region.position)
        if marginal is None:
            self.latest_round = None
            return self.budget.price()
        usual, most = marginal.cost, Effort().most_gradients(marginal)
        default = RUGGED_EVALUATIONS if marginal.guide.spans.any() else WIDE_EVALUATIONS
        default = default if self.target.has_gradient else DEFAULT_EVALUATIONS
        self.budget.price(usual * self.gradient_cost + 1, most * self.gradient_cost + 1, default)

    @property
    def wide(self) -> Marginal:
        assert self.marginal is not None
        return self.marginal

    def new_seed(self) -> UInt32[np.ndarray, "2"]:
        return self.rng().integers(2**32, size=2, dtype=np.uint32)

    def rng(self) -> np.random.Generator:
        self.streams += 1
        return np.random.default_rng([*self.seed, self.streams])

    def values(self, u: Points) -> Vector:
        """The log target, with −inf for NaN and +inf. The caller has asked the budget."""
        with self.budget.spending(len(u)):
            values = self.target.values(u.astype(self.dtype))[0]
        return np.where(np.isfinite(values), values, -np.inf).astype(float)

    def heights(self, points: Points) -> Vector:
        """The same at points of the mixture's. For scales, it is the log of an unbiased estimate."""
        if self.marginal is None:
            return self.values(points)
        found = np.full(len(points), -np.inf)
        if crossed := self.cross(points, CHECK_SHARE, Effort(weighed=True)):
            found[: len(crossed.u)] = np.nan_to_num(crossed.log_target - crossed.log_q, nan=-np.inf, neginf=-np.inf)
        return found

    def cross(
        self, s: Points, share: float, effort: Effort, marginal: Any = None, seed: Any = None, offsets: Any = None
    ) -> Crossing | None:
        """The bridge from each point, or from as many as are sure to fit in this share of the budget."""
        marginal, budget, parts, done = marginal or self.marginal, self.budget, [], 0
        crosser = Crosser(
            self.target.density, self.target.has_gradient, self.target.mesh, self.dtype, probe_step(self.terrain(0))
        )
        run = crosser.prepare(marginal, effort, self.new_seed() if seed is None else seed)
        offsets = np.broadcast_to(0.0 if offsets is None else offsets, (len(s), len(marginal.frame.slots)))
        each = effort.most_gradients(marginal) * self.gradient_cost + 1
        while size := min(len(s) - done, max(int(share * budget.max_evaluations - budget.spent - done) // each, 0)):
            if share < 1 and not budget.allows(size, share):
                break
            rows, began = np.arange(done, done := done + size, dtype=np.uint32), time.monotonic()
            parts.append(run(Request(s[rows], rows, offsets[rows], rows >= 0)))
            spent = int(parts[-1].gradients.sum()) * self.gradient_cost
            budget.spend(spent, (time.monotonic() - began) / spent if spent and size >= _TIMED else None)
        return concatenate(parts) if parts else None

    def terrain(self, share: float) -> Terrain:
        """The target for a search. Past this share of the budget it is −inf everywhere, so the search ends."""

        def values(u: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            found = np.full(len(u), -np.inf)
            if wanted.any() and self.budget.allows_evaluations(wanted.sum(), share):
                found[wanted] = self.values(u[wanted])
            return found

        def gradients(u: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found, slopes = np.full(len(u), -np.inf), np.zeros(u.shape)
            if (count := int(wanted.sum())) and self.budget.allows_evaluations(count, share):
                with self.budget.spending(count):
                    found[wanted], slopes[wanted] = self.target.gradients(u[wanted].astype(self.dtype))
            return found, slopes

        return Terrain(values, gradients if self.target.has_gradient else None, np.finfo(self.dtype))

    def propose(
        self, proposal: StudentTMixture, warp: Warp, n: int, seed: Any = None, first: int = 0
    ) -> tuple[Points, Vector]:
        """Points, and their log density. With a `seed`, they go on with its quasi-random ones from the `first`."""
        if not self.dim:  # a wide target with no scales
            return np.zeros((n, 0)), np.zeros(n)
        began, index, quasi = time.monotonic(), np.arange(first, first + n, dtype=np.uint32), seed is not None
        z, log_q = self._compute(_propose, proposal, index, n, seed if quasi else self.new_seed(), quasi)
        if n >= 256 and not self.on_device(n):  # the rest is mostly overhead, or compilation
            self.budget.seconds_to_draw = (time.monotonic() - began) / n
        u, log_jacobian = warp.apply(z[:n])
        return u, log_q[:n] - log_jacobian

    def draw(self, proposal: StudentTMixture, n: int, share: float, warp: Warp | None = None) -> Round:
        """As `draw_whole`, with only the scales of a wide target."""
        return self.reduced(self.draw_whole(proposal, n, share, warp or Warp()))

    def draw_whole(self, proposal: StudentTMixture, n: int, share: float, warp: Warp) -> Round:
        """n weighted draws, or as many as this share of the budget allows, but never none."""
        return self._draw(proposal, warp, self.new_seed() if self.quasi and self.dim else None, 0, n, share)

    def draw_more(self, drawn: Round, n: int) -> Round:
        return drawn.extended(self._draw(drawn.proposal, drawn.warp, drawn.seed, len(drawn.u), n, 1))

    def _draw(self, proposal: StudentTMixture, warp: Warp, seed: Any, first: int, n: int, share: float) -> Round:
        parts: list[tuple] = []
        while n > 0:
            most = _BRIDGED_CHUNK if self.marginal else _CHUNK // self.dim
            most = _TRIAL if self.target.calls_host and self.budget.needs_timing else most
            size = self.budget.allowance(min(n, most), share, arithmetic=1) or (0 if parts else 1)
            if size == 0:
                break
            u, log_q = self.propose(proposal, warp, size, seed, first)
            parts.append(self._weighed(*(self._completed(u, log_q) if self.marginal else (u, log_q))))
            n, first = n - len(parts[-1][0]), first + len(parts[-1][0])
        drawn = Round._make((proposal, *concatenate(parts), warp, seed))
        rows = np.argsort(~np.isfinite(drawn.log_target[:1024]), kind="stable")[:_WITNESSES]
        self.witnesses = drawn.u[rows], drawn.log_target[rows]
        return drawn

    def reduced(self, drawn: Round) -> Round:
        """Whole draws as draws of the scales, whose log target is then an estimate of their marginal."""
        if self.marginal is None:
            return drawn
        s = drawn.u[:, self.marginal.frame.scales]
        log_q = self.log_prob(drawn.proposal, drawn.warp, s) if self.dim else 0
        return drawn._replace(u=s, log_target=drawn.log_weights + log_q)

    def log_prob(self, mixture: StudentTMixture, warp: Warp, u: Points) -> Vector:
        z, log_jacobian = warp.undo(u)
        return self._compute(_log_prob, mixture, z, len(u))[: len(u)] - log_jacobian

    def refit(self, mixture: StudentTMixture, draws: Weighted, rule: UpdateRule) -> StudentTMixture:
        """EM passes. Components that fail are left out."""
        return student_t(*self._compute(_refit, mixture, draws, len(draws.x), np.array(len(draws.x), np.int32), rule))

    def on_device(self, n: int) -> bool:
        return self.target.mesh is not None or jax.default_backend() != "cpu" or n * self.dim >= LARGE

    def _compute(self, fn: Callable, mixture: StudentTMixture, rows: PyTree, n: int, *rest: Any) -> Any:
        """`fn(proposal, rows, *rest, mesh)`. For the device, the n rows and the components are padded to few sizes."""
        if not self.on_device(n):
            return fn(DefensiveMixture(mixture), rows, *rest, None)
        mixture = pad(mixture, 4 ** math.ceil(math.log(max(mixture.num_components, 4), 4)))
        inputs = DefensiveMixture(mixture), pad_rows(rows, max(2 ** math.ceil(math.log2(n)), 2048)), *rest
        outputs = at_once(_jitted(fn), self.target.mesh, *rounded(inputs, self.dtype), self.target.mesh)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), outputs)

    def _completed(self, s: Points, log_q: Vector) -> tuple[Points, Vector]:
        """Draws of the scales with their effects. One that ran away, or that the budget refused, has no weight."""
        origin = self.wide.frame.origin
        if (crossed := self.cross(s, 1, Effort())) is None:
            return origin[None], np.full(1, np.nan)
        log_q = log_q[: len(crossed.u)] + crossed.log_q
        return np.where(np.isfinite(log_q)[:, None], crossed.u, origin), log_q

    def _weighed(self, u: Points, log_q: Vector) -> tuple:
        points = u.astype(self.dtype)
        valid = np.isfinite(log_q) & np.isfinite(points).all(1)
        with self.budget.spending(len(u)):
            values, aux = self.target.values(points)
        if (faults := Faults.of(points, values, valid)).counts.any():
            self.faults += replace(faults, points=self.region.space.constrain(faults.points)[0])
            self.infinite = np.concatenate([self.infinite, u[valid & (values == np.inf)]])[:_INFINITE_KEPT]
        log_target = np.where(valid & np.isfinite(values), values, -np.inf).astype(float)
        return u, log_target, log_target - np.where(valid, log_q, 0), aux


_jitted = functools.cache(eqx.filter_jit)


def _propose(
    proposal: DefensiveMixture, index: UInt32[AnyArray, "n"], seed: AnyArray, quasi: bool, mesh: Mesh | None
) -> tuple:
    prepared = proposal.prepared()

    def tile(_: AnyArray, valid: AnyArray, index: AnyArray) -> tuple[tuple, tuple]:
        u = prepared.draw(noise_kind(quasi)(seed, index, proposal.dtype))[0]
        return (), (u, prepared.assess(u)[0])

    return gathered(sweep(tile, len(index), proposal.bytes_per_draw, index, mesh, namespace(seed))[1], mesh)


def _log_prob(proposal: DefensiveMixture, u: Points, mesh: Mesh | None) -> Vector:
    return gathered(proposal.log_prob(u, mesh), mesh)


def _refit(
    proposal: DefensiveMixture, draws: Weighted, n: AnyArray, rule: UpdateRule, mesh: Mesh | None
) -> list[AnyArray]:
    log_weights = namespace(n).where(np.arange(len(draws.x), dtype=np.int32) < n, draws.log_weights, -np.inf)
    return gathered(jax.tree.leaves(refit(proposal, draws._replace(log_weights=log_weights), rule, mesh)), mesh)
