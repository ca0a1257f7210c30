"""`sample` as one compiled program: under the user's trace, or to start a direct call on a mesh or an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import constant, rounded
from .._base.capacity import take_rows
from .._base.compiled import compiled
from .._base.devices import at_once, gathered, on_mesh
from .._base.memory import require_memory
from .._base.modules import replace
from .._base.noise import Seed
from .._mixtures.reshape import only
from .._results.result import Result
from .begin import begin, new_ledger
from .budget import Budget, budget_for
from .capacity import Capacity
from .initial import as_host_value
from .problem import Problem
from .report import assemble
from .schedule import run_traced
from .state import Ledger, Round, State, Warm

_MOST_EVALUATIONS = 2**31 - 2**26  # they are counted in 32 bits


def solve_traced(seed: Seed, problem: Problem, warm: Warm, budget: Budget, capacity: Capacity) -> Result:
    require_memory(2 * capacity.draws, problem.dim, problem.dtype, "target_ess or max_evaluations")
    return on_mesh(_solved, problem.mesh, seed, replace(problem, origin=None), warm, in_32_bits(budget), capacity)


def finished_on_device(ledger: Ledger, problem: Problem, warm: Warm, budget: Budget, capacity: Capacity) -> State:
    """The state that the traced scheduler ends in, as the host's would hold it."""
    ledger = new_ledger(problem, ledger.seed)._replace(step=np.int32(ledger.step), spent=np.int32(ledger.spent))
    inputs = ledger, replace(problem, origin=None), warm, in_32_bits(budget), capacity
    return _on_host(at_once(_finished, problem.mesh, *inputs), warm)


def in_32_bits(budget: Budget) -> Budget:
    return budget._replace(limit=budget.limit and min(budget.limit, _MOST_EVALUATIONS), clock=None)


def _run(ledger: Ledger, problem: Problem, warm: Warm, budget: Budget, capacity: Capacity) -> State:
    """No derivative passes through it: adaptation and the unconstrained draws are held fixed."""
    guides = jax.tree.map(jnp.asarray, (problem.region, problem.prior, warm))
    region, prior, warm = jax.tree.map(constant, rounded(guides, problem.dtype))
    problem = replace(problem, target=problem.target.frozen(), region=region, prior=prior)
    return run_traced(problem, begin(problem, rounded(ledger, problem.dtype), warm, capacity), budget, capacity)


@compiled
def _finished(ledger: Ledger, problem: Problem, warm: Warm, budget: Budget, capacity: Capacity) -> State:
    return gathered(_run(ledger, problem, warm, budget, capacity)._replace(warm=Warm()), problem.mesh)


@compiled
def _solved(seed: Seed, problem: Problem, warm: Warm, budget: Budget, capacity: Capacity) -> Result:
    state = _run(new_ledger(problem, seed), problem, warm, budget, capacity)
    return gathered(assemble(problem, state, budget_for(problem, state, budget), capacity), problem.mesh)


def _on_host(state: State, warm: Warm) -> State:
    """In float64, and without its padding."""
    aux = take_rows(jax.device_get(state.drawn.aux), slice(int(np.asarray(state.drawn.count))))
    state = jax.tree.map(as_host_value, state._replace(drawn=state.drawn._replace(aux=None)))
    search, fit = state.search, state.fit
    modes = search.modes.only(search.modes.held)
    trail = take_rows(search.trail, np.isfinite(search.trail[1]))
    search = search._replace(modes=modes, trail=trail, leads=search.leads[: search.num_leads], top=np.array(search.top))
    mixtures = (take_rows(fit.mixtures, i) for i in range(fit.rounds))
    fit = fit._replace(
        pool=tuple(_trimmed(one) for one in fit.pool if one.count),
        scores=take_rows(fit.scores, slice(fit.rounds)),
        mixtures=tuple(only(one, one.alpha > 0) for one in mixtures),
    )
    check = state.check._replace(probe=_trimmed(state.check.probe))
    return state._replace(warm=warm, search=search, fit=fit, check=check, drawn=_trimmed(state.drawn)._replace(aux=aux))


def _trimmed(drawn: Round) -> Round:
    marginal = drawn.proposal.marginal
    proposal = marginal.with_base(only(marginal.base, marginal.base.alpha > 0))
    return drawn._replace(proposal=proposal).with_rows(take_rows(drawn.rows, slice(drawn.count)), drawn.count)
