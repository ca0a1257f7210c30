"""An adapted mixture as the proposal of BlackJAX's independent Metropolis-Hastings."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.inputs import as_args, as_key
from .._base.optional import require
from .._mixtures.base import Mixture, check_mixture
from .._results.result import Result
from .._targets.density import check_target
from .._targets.space import Layout, SiteSpace, Space


def independent_metropolis(logdensity_fn: Callable, mixture: Mixture | Result, args: tuple = ()) -> Any:
    """A BlackJAX `SamplingAlgorithm` whose every proposal is a fresh draw from the mixture.

    Args:
        logdensity_fn: `logdensity_fn(position, *args)`. The position may be any pytree with the mixture's p numbers.
        mixture: the proposal. Pass the whole result of `sample`, and not its mixture, if it had bounds.
        args: data for `logdensity_fn`.
    """
    blackjax = require("blackjax", "blackjax", "independent_metropolis")
    check_target(logdensity_fn, args)
    args, fitted = as_args(args), None
    if isinstance(mixture, Result):
        fitted, mixture = mixture._sources[0].space, mixture.mixture
        if isinstance(fitted, SiteSpace):
            fitted.refuse()
    check_mixture(mixture, "mixture", single_for="independent_metropolis")
    proposal, dtype = mixture, mixture.alpha.dtype

    def chain_for(position: PyTree) -> tuple[Any, PyTree]:
        layout, flat = Layout.of(position)
        space = fitted or Space(layout)
        if layout.size != proposal.dim:
            raise ValueError(f"position must hold the mixture's {proposal.dim} numbers; got {layout.size}")

        def propose(key: PRNGKeyArray) -> PyTree:
            return layout.unflatten(space.constrain(proposal.sample(key, 1)[0])[0].astype(flat.dtype))

        # BlackJAX asks for the density of moving from the first state to the second.
        def log_proposal(_: Any, destination: Any) -> Float[Array, ""]:
            u = space.unconstrain(Layout.of(destination.position)[1].astype(dtype))
            return (proposal.log_prob(u) - space.constrain(u)[1]).astype(destination.logdensity.dtype)

        return blackjax.irmh(lambda x: logdensity_fn(x, *args), propose, log_proposal), layout.unflatten(flat)

    def init(position: PyTree, rng_key: Any = None) -> Any:
        chain, clean = chain_for(position)
        return chain.init(clean)

    @jax.jit
    def step(rng_key: Any, state: Any) -> tuple[Any, Any]:
        return chain_for(state.position)[0].step(as_key(rng_key), state)

    return blackjax.base.SamplingAlgorithm(init, step)
