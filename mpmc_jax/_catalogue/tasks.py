"""A group's problem, traced once for a data set that could be any, and parted into what is shared and what is not."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr

from .._base.arrays import Points, diagonal, largest, namespace, rounded
from .._base.compiled import compiled
from .._base.inputs import is_traced
from .._base.modules import replace
from .._base.program import Program
from .._proposals.base import Tractable
from .._sample.begin import prior_points
from .._sample.initial import read_initial
from .._sample.state import Warm
from .catalogue import Catalogue, Posed
from .groups import Entry, Group
from .state import LEADS, Task


class Tasks(NamedTuple):
    program: Program  # from an entry to its task
    is_own: tuple[bool, ...]  # for each array in a task, whether it depends on the entry
    shared: Task  # with None for those that do
    shapes: Task

    @classmethod
    def of(cls, catalogue: Catalogue, group: Group, example: Entry) -> Self:
        program = Program(lambda entry: _task(posed_for(catalogue, entry), group, entry), example)
        jaxpr = program.jaxpr
        outputs = range(len(jaxpr.outvars))
        is_own = tuple(any(dce_jaxpr(jaxpr, [one == other for other in outputs])[1]) for one in outputs)
        shared = _compiled_part(program, tuple(not own for own in is_own), example)
        return cls(program, is_own, shared, program.shapes)


def posed_for(catalogue: Catalogue, entry: Entry) -> Posed:
    return catalogue.pose(entry.datum, **catalogue.varying.with_rows(entry.rows))


def part(program: Program, wanted: tuple[bool, ...], entry: Entry) -> Task:
    task = program(entry)
    return eqx.filter(task, jax.tree.unflatten(jax.tree.structure(task), wanted))


_compiled_part = compiled(part)


def _task(posed: Posed, group: Group, entry: Entry) -> Task:
    if group.padding is not None:
        posed = posed._replace(logdensity_fn=group.padding, args=(entry.datum, entry.extras))
    problem, warm = read_initial(posed.problem(), posed.initial)
    region = problem.region
    if is_traced(region):
        region = rounded(region, problem.dtype)
    area = region.mixture()
    starts = [area.mu[:1], *_leads(warm)]
    leads = namespace(*starts).concatenate(starts)
    guides: Any = region, area.mu, diagonal(area.chol), prior_points(problem), leads
    region, *points = jax.tree.map(jnp.asarray, rounded(guides, problem.dtype))
    forward = Program(problem.space.forward, jax.ShapeDtypeStruct((problem.dim,), problem.dtype))
    return Task(replace(problem, region=region, prior=None, origin=None), forward, *points)


def _leads(warm: Warm) -> list[Points]:
    """The centres of its heaviest components, or some of its draws."""
    if isinstance(warm.proposal, Tractable):
        mixture = warm.proposal.base
        rows = largest(mixture.alpha, min(LEADS, mixture.num_components))
        return [warm.proposal.from_base(mixture.mu[rows])[0]]
    return [] if warm.draws is None else [warm.draws[:LEADS]]
