"""The stages of a run, and the scan that joins them into one program."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import constant
from .._base.devices import gathered
from .._base.inputs import count_dtype
from .._base.modules import replace
from .._base.noise import seed_of, split
from .._base.tiles import Part, Swept
from .._mixtures.base import Mixture, is_valid
from .._mixtures.em import UpdateRule
from .._proposals.base import pooled_log_prob
from .._proposals.mixture import MixtureProposal
from .._results.records import Source, StepInfo, describe
from .._results.result import Result
from .._targets.density import Density, is_coarse
from .._targets.derivatives import Differentiable, moving_with, with_derivatives, with_slopes_of
from .._targets.faults import Faults
from .._weights.status import MAX_ROUNDING, Status, StopReason
from .._weights.tally import Tally
from .._weights.verdict import diagnose, saw_more_mass
from .plan import Plan
from .round import Batch, Draws, draw_and_weigh
from .step import draw_step, update_step

_CALM_STEPS = 2  # one small change can be luck
_SETTLED_ESS = 100  # a perplexity that is stuck near 1 / N has not settled
# Numbers held in a step and in all the steps, up to which a run takes under a twentieth of the time of compiling it.
_BRIEF = (2**18, 2**23)


class Carry(NamedTuple):
    mixture: Mixture  # its arrays only
    steps: Int[Array, ""]
    calm: Int[Array, ""]
    faults: Faults
    info: StepInfo  # of the latest step

    @classmethod
    def of(cls, mixture: Mixture) -> "Carry":
        zero: Any = np.zeros((), mixture.alpha.dtype)
        arrays, count = eqx.filter(mixture, eqx.is_array), np.int32(0)
        no_step = StepInfo(zero, zero, zero, zero, zero, arrays)
        return cls(arrays, count, count, Faults.none(mixture.dim, zero.dtype), no_step)  # type: ignore[arg-type]

    @property
    def settled(self) -> Bool[Array, ""]:
        return self.calm >= _CALM_STEPS


class Loop(NamedTuple):
    """What stays the same throughout a run."""

    key: PRNGKeyArray
    start: Mixture
    plan: Plan

    def keys(self) -> PRNGKeyArray:
        """One for each step, and one for the final draw."""
        return split(self.key, self.plan.num_steps + 1)

    def proposal(self, carry: Carry) -> MixtureProposal:
        return self.plan.settings.proposal(eqx.combine(carry.mixture, self.start), carry.steps)

    def draw(self, carry: Carry, key: PRNGKeyArray, part: Part | None = None) -> Swept:
        plan = self.plan
        return draw_step(key, self.proposal(carry), plan.density.frozen(), plan.settings, plan.recycle, part)

    def update(self, carry: Carry, swept: Swept) -> tuple[Carry, Any]:
        """Also what recycling keeps of the step."""
        plan, proposal = self.plan, self.proposal(carry)
        updated, batch = update_step(swept, proposal, plan.density.frozen(), plan.settings)
        info = describe(batch.weights, plan.settings.num_samples, carry.mixture, batch.noise)
        calm = jnp.where(_is_calm(info, carry.info, plan.tolerance), carry.calm + 1, 0)
        moved = Carry(eqx.filter(updated, eqx.is_array), carry.steps + 1, calm, carry.faults + batch.faults, info)
        if not plan.recycle:
            return moved, None
        # Recycling has a use for the draws of a settled mixture, so only the updates stop.
        stayed = carry._replace(faults=moved.faults, info=info)
        moved = jax.tree.map(lambda a, b: jnp.where(carry.settled, a, b), stayed, moved)
        return moved, (batch.draws, eqx.filter(proposal, eqx.is_array))

    def rounding(self, carry: Carry) -> Float[Array, ""]:
        return self.proposal(carry).mixture._rounding()

    def draw_final(self, carry: Carry, key: PRNGKeyArray, part: Part | None = None) -> Swept:
        density, n = self.plan.density.frozen(), self.plan.num_final_samples
        settings = self.plan.settings
        return draw_and_weigh(
            key, self.proposal(carry), density, n, quasi=settings.quasi, mesh=settings.mesh, part=part
        )

    def conclude(self, carry: Carry, history: StepInfo, recycled: Any, swept: Swept, rounding: Array) -> Result:
        (_, start, plan), settings, proposal = self, self.plan.settings, self.proposal(carry)
        final, adapted = Batch.of(swept, plan.num_final_samples), proposal.mixture
        seeds = jax.vmap(seed_of)(self.keys())
        draws, source = final.draws, Source.of(proposal, plan.density.space, seeds[-1], settings.quasi)
        if plan.recycle:
            draws, source = _recycle(recycled, draws, replace(source, seeds=seeds), plan)
        draws = gathered(draws._replace(labels=None), settings.mesh)
        findings = {Status.COARSE_PRECISION: rounding > MAX_ROUNDING}
        valid = is_valid(start) & (True if settings.defensive is None else is_valid(settings.defensive))
        result = Result(
            **final_fields(plan.density, draws, history, carry.faults + final.faults, valid, findings, settings.quasi),
            mixture=adapted,
            history=replace(history, mixture=eqx.combine(history.mixture, start)),
            num_steps=carry.steps,
            num_evaluations=_count_evaluations(carry.steps, plan),
            num_dropped=jnp.sum((start.alpha > 0) & (adapted.alpha == 0), dtype=jnp.int32),
            _stop=jnp.where(carry.settled, jnp.int32(StopReason.SETTLED), jnp.int32(StopReason.NUM_STEPS)),
            _sources=(source,),
        )
        if plan.recycle and plan.num_steps:
            bias = _recycling_bias(adapted, settings.rule, result.ess)
            return replace(result, log_evidence_se=jnp.hypot(result.log_evidence_se, bias))
        return result


def execute(key: PRNGKeyArray, mixture: Mixture, plan: Plan, is_one_of_many: bool = False) -> Result:
    mixture, settings = jax.tree.map(constant, (mixture, plan.settings))
    loop = Loop(key, mixture, replace(plan, settings=settings))
    schedule = _steps_with_one_more if _is_brief(mixture, plan) and not is_one_of_many else _steps_then_final
    carry, (history, recycled), final = schedule(loop)
    if plan.num_steps:
        inputs = loop, history.mixture, carry.steps
        history = replace(history, log_evidence=with_slopes_of(_drawn_again, inputs, history.log_evidence))
    return loop.conclude(carry, history, recycled, *final)


def _steps_then_final(loop: Loop) -> tuple[Carry, tuple, tuple]:
    """Once the perplexity has settled, the history repeats its last entry."""

    def advance(carry: Carry, key: PRNGKeyArray) -> tuple[Carry, Any]:
        return loop.update(carry, loop.draw(carry, key))

    def body(carry: Carry, key: PRNGKeyArray) -> tuple[Carry, Any]:
        if loop.plan.tolerance is None or loop.plan.recycle:
            carry, kept = advance(carry, key)
        else:
            carry, kept = jax.lax.cond(carry.settled, lambda *_: (carry, None), advance, carry, key)
        return carry, (carry.info, kept)

    keys = loop.keys()
    carry, records = jax.lax.scan(body, Carry.of(loop.start), keys[:-1])
    return carry, records, (loop.draw_final(carry, keys[-1]), loop.rounding(carry))


def _is_brief(mixture: Mixture, plan: Plan) -> bool:
    n = plan.settings.num_samples
    held = n * mixture._draw_width()
    is_uniform = plan.num_final_samples == n and plan.tolerance is None
    return is_uniform and held <= _BRIEF[0] and 0 < held * plan.num_steps <= _BRIEF[1]


def _steps_with_one_more(loop: Loop) -> tuple[Carry, tuple, tuple]:
    """The same, compiled in less time: the final draws are those of a further step, whose update is dropped."""
    plan = loop.plan

    @jax.jit  # so that finding the shapes does not trace it a second time
    def draw(carry: Carry, key: PRNGKeyArray) -> tuple[Swept, Array]:
        swept = draw_step(key, loop.proposal(carry), plan.density.frozen(), plan.settings, keep=True, whole=True)
        return swept, loop.rounding(carry)

    def body(state: tuple[Carry, Carry, tuple], key: PRNGKeyArray) -> tuple[tuple, tuple]:
        _, carry, _ = state
        swept, rounding = draw(carry, key)
        moved, kept = loop.update(carry, swept)
        return (carry, moved, (swept, rounding)), (moved.info, kept)

    first = Carry.of(loop.start)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), draw.eval_shape(first, loop.key))
    (carry, _, final), records = jax.lax.scan(body, (first, first, blank), loop.keys())
    return carry, jax.tree.map(lambda leaf: leaf[:-1], records), final


def _drawn_again(inputs: tuple[Loop, Mixture, Int[Array, ""]]) -> Float[Array, "T"]:
    """Each step's log Z, from the same draws. Only a derivative calls this, and it keeps none of them."""
    loop, mixtures, steps = inputs
    plan, settings = loop.plan, loop.plan.settings
    last = steps if plan.recycle else steps - 1  # that had a mixture of its own

    @jax.checkpoint
    def log_evidence(step: Array, mixture: Mixture) -> Array:
        key = loop.keys()[step if plan.recycle else jnp.minimum(step, last)]
        proposal = settings.proposal(eqx.combine(mixture, loop.start), jnp.minimum(step, last))
        how: dict[str, Any] = {"quasi": settings.quasi, "mesh": settings.mesh, "keep": False}
        swept = draw_and_weigh(key, proposal, Differentiable(plan.density), settings.num_samples, **how)
        return Batch.of(swept, settings.num_samples).weights.log_evidence(settings.num_samples)

    return jax.lax.map(lambda row: log_evidence(*row), (jnp.arange(plan.num_steps, dtype=np.int32), mixtures))


def final_fields(
    density: Density, draws: Draws, history: StepInfo, faults: Faults, valid: Array, findings: dict, quasi: bool = False
) -> dict[str, Any]:
    """The fields of a Result that follow from its draws. They have no weight unless the mixtures were `valid`."""
    log_weights = with_derivatives(density, draws.u, jnp.where(valid, draws.log_weights, -jnp.inf))[0]
    findings = findings | {Status.INVALID_MIXTURE: ~valid, Status.INFINITE_DENSITY: faults.counts[1] > 0}
    log_density = moving_with(draws.log_target, log_weights)
    blurred = is_coarse(density, draws.u, log_density, log_weights)
    findings[Status.COARSE_PRECISION] = findings.get(Status.COARSE_PRECISION, False) | blurred
    tally, n = Tally.of(constant(log_weights)), len(log_weights)
    findings[Status.BATCHES_DISAGREE] = saw_more_mass(history, tally.log_evidence(n), tally.log_evidence_se(n))
    log_q = draws.log_target - draws.log_weights
    fields = diagnose(log_weights, log_density, findings, quasi, log_q=log_q)
    return fields | {"samples": density.space.layout.unflatten(draws.u), "aux": None, "_faults": faults, "_call": "run"}


def _is_calm(info: StepInfo, previous: StepInfo, tolerance: float | None) -> Bool[Array, ""]:
    if tolerance is None:
        return jnp.array(False)
    return (jnp.abs(info.perplexity - previous.perplexity) < tolerance * info.perplexity) & (info.ess > _SETTLED_ESS)


def _recycle(earlier: tuple[Draws, MixtureProposal], final: Draws, source: Source, plan: Plan) -> tuple[Draws, Source]:
    """All the draws, weighted against the average of all the proposals (Cornuet et al. 2012)."""
    draws = jax.tree.map(lambda old, new: jnp.concatenate([old.reshape(-1, *new.shape[1:]), new]), earlier[0], final)
    arrays, static = eqx.partition(source.proposals, eqx.is_array)
    proposals = eqx.combine(jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier[1], arrays), static)
    counts = np.array([plan.settings.num_samples] * plan.num_steps + [plan.num_final_samples])
    shares = jnp.asarray(counts / counts.sum(), draws.u.dtype)
    log_q = pooled_log_prob(proposals, shares, draws.u, plan.settings.mesh)[0]
    log_weights = jnp.where(jnp.isfinite(draws.log_target), draws.log_target - log_q, -jnp.inf)
    return draws._replace(log_weights=log_weights), replace(source, proposals=proposals, shares=shares)


def _count_evaluations(steps: Int[Array, ""], plan: Plan) -> Array:
    dtype = count_dtype(plan.num_steps * plan.settings.num_samples + plan.num_final_samples)
    drawn = jnp.asarray(plan.num_steps if plan.recycle else steps, dtype)
    return drawn * plan.settings.num_samples + plan.num_final_samples


def _recycling_bias(mixture: Mixture, rule: UpdateRule, ess: Float[Array, ""]) -> Float[Array, ""]:
    """Roughly how far a recycled log Z is too low: the number of fitted parameters over the ESS.

    A proposal is too high at the draws that it was fitted to, by the same optimism that Akaike's criterion corrects.
    """
    fitted = jax.tree.leaves(eqx.filter(mixture if rule.adapt_components else mixture.alpha, eqx.is_inexact_array))
    # Entries that stay at zero, such as the upper half of a Cholesky factor, are not parameters.
    counts = sum((leaf != 0).reshape(len(leaf), -1).sum(1) for leaf in fitted)
    return (jnp.sum(jnp.where(mixture.alpha > 0, counts, 0)) - 1).astype(ess.dtype) / jnp.maximum(ess, 1)
