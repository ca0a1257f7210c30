"""NumPyro models in, and mixtures out as NumPyro distributions."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.optional import require
from .._mixtures.base import Mixture, check_mixture
from .._mixtures.bernoulli import BernoulliMixture
from .._results.result import Result
from .model import Model, Sites, map_rows, sample_model


def sample_numpyro(
    key: Any, model: Callable, *model_args: Any, model_kwargs: dict[str, Any] | None = None, **options: Any
) -> Result:
    """`sample` for an unchanged NumPyro model, starting from its prior.

    `samples` is a dict of the latent and deterministic sites, constrained. Discrete latent sites of finite support are
    summed out, which needs funsor; others are refused. New data of the same shapes does not compile again.

    Args:
        key: a JAX key or an integer seed.
        model: called as `model(*model_args, **model_kwargs)`.
        **options: the options of `sample`. `initial` may be an earlier result, or draws by site name as
            `MCMC.get_samples` gives them.
    """
    require("numpyro", "numpyro", "sample_numpyro")
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model, which is a function; got {type(model).__name__}")
    return sample_model(key, _NumPyroModel(model, model_args, dict(model_kwargs or {})), options)


class _NumPyroModel(Model):
    def __init__(self, model: Callable, args: tuple, kwargs: dict[str, Any]):
        self._model, self._args, self._kwargs = model, args, kwargs
        self.dtype = jnp.result_type(float)
        self.latent_shapes, self.angles = {}, set()
        self._deterministic: list[str] = []
        self._discrete: list[str] = []
        self._plate_depth = 0
        latent = jax.eval_shape(lambda key: self._inspect(self._trace(key, {})), jax.random.key(0))
        if self._discrete:
            self._check_enumeration()
            self._drop_sites_that_are_summed_out(latent)

    def evaluate(self, position: Sites) -> tuple[Float[Array, ""], tuple[Sites, Float[Array, ""]]]:
        from numpyro import handlers
        from numpyro.infer.util import potential_energy

        model = handlers.seed(self._model, 0)  # for the initial values of any param sites
        if self._discrete:
            from numpyro.contrib.funsor import config_enumerate, enum

            model = enum(config_enumerate(model), -self._plate_depth - 1)
        recorded = handlers.trace(model)
        value = -potential_energy(recorded, self._args, self._kwargs, position, enum=bool(self._discrete))
        trace = recorded.trace
        sites = {name: jnp.asarray(trace[name]["value"]) for name in [*position, *self._deterministic]}
        jacobians = [trace[factor] for name in position if (factor := f"_{name}_log_det") in trace]
        return value, (sites, value - sum(map(_log_prob, jacobians)))

    def draw_prior(self, key: PRNGKeyArray, n: int) -> Sites:
        return map_rows(lambda key: self._position(self._trace(key, {})), jax.random.split(key, n))

    def unconstrain(self, draws: Sites) -> Sites:
        return map_rows(lambda draw: self._position(self._trace(jax.random.key(0), draw)), draws)

    def _trace(self, key: PRNGKeyArray, given: Sites) -> dict[str, Any]:
        """One run, with the latent sites that are not given drawn from their priors, or near zero if improper."""
        from numpyro import handlers
        from numpyro.infer import init_to_sample

        seeded = handlers.seed(self._model, key)
        model = handlers.substitute(seeded, given) if given else handlers.substitute(seeded, None, init_to_sample)
        return handlers.trace(model).get_trace(*self._args, **self._kwargs)

    def _position(self, trace: dict[str, Any]) -> Sites:
        from numpyro.distributions import biject_to

        return {name: biject_to(trace[name]["fn"].support).inv(trace[name]["value"]) for name in self.latent_shapes}

    def _inspect(self, trace: dict[str, Any]) -> Sites:
        """Sort the sites by kind, and return the latent values."""
        from numpyro.distributions import Delta

        for name, site in trace.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"model must use all its data, for the evidence to be right; plate {name!r} subsamples"
                )
            if site["type"] == "deterministic" and jax.tree_util.all_leaves([site["value"]]):
                self._deterministic.append(name)
            if site["type"] != "sample":
                continue
            self._plate_depth = max([self._plate_depth, *(-frame.dim for frame in site["cond_indep_stack"])])
            if site["is_observed"]:
                continue
            if isinstance(site["fn"], Delta):
                raise ValueError(f"the latent site {name!r} is a Delta, with no density. Use numpyro.deterministic")
            if not site["fn"].support.is_discrete:
                self.latent_shapes[name] = jnp.shape(site["value"])
            elif site["fn"].has_enumerate_support:
                self._discrete.append(name)
            else:
                raise ValueError(
                    f"the discrete latent site {name!r} cannot be summed out, since its {type(site['fn']).__name__} "
                    "distribution cannot be enumerated. Observe it, or marginalise it in the model"
                )
        # CircularReparam leaves an angle that is flat and unbounded, and whose density repeats for ever.
        self.angles = {f"{name}_unwrapped" for name in self._deterministic} & set(self.latent_shapes)
        self.angles = {name for name in self.angles if type(trace[name]["fn"]).__name__ == "ImproperUniform"}
        return {name: trace[name]["value"] for name in [*self.latent_shapes, *self._discrete]}

    def _drop_sites_that_are_summed_out(self, latent: Sites) -> None:
        """A deterministic site that depends on a discrete one has no single value at a position."""

        def deterministic(discrete: Sites, continuous: Sites) -> Sites:
            trace = self._trace(jax.random.key(0), discrete | continuous)
            return {name: jnp.asarray(trace[name]["value"]) for name in self._deterministic}

        parts = ({name: latent[name] for name in names} for names in (self._discrete, self.latent_shapes))
        dependent = _outputs_reached(deterministic, *parts)
        self._deterministic = [name for name in self._deterministic if name not in dependent]

    def _check_enumeration(self) -> None:
        """A batch axis outside every plate would be summed wrongly. NumPyro checks that as it prepares a model."""
        names = ", ".join(map(repr, self._discrete))
        require("funsor", "numpyro", f"summing out the discrete latent sites {names}")
        from numpyro.infer.util import initialize_model

        def prepare(key: PRNGKeyArray) -> None:
            initialize_model(key, self._model, model_args=self._args, model_kwargs=self._kwargs, validate_grad=False)

        try:
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                jax.eval_shape(prepare, jax.random.key(0))
        except (ValueError, TypeError, RuntimeError) as error:
            raise ValueError(f"the discrete latent sites {names} cannot be summed out: {error}") from error


def _log_prob(site: dict[str, Any]) -> Float[Array, ""]:
    return jnp.sum(site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"]))


def to_numpyro(mixture: Mixture) -> Any:
    """The mixture as a NumPyro distribution with event shape (p,), to use as a prior, a guide or a proposal.

    After `sample`, `result.mixture` lies in flat unconstrained coordinates.
    """
    require("numpyro", "numpyro", "to_numpyro")
    check_mixture(mixture, "mixture", single_for="to_numpyro")
    return _distribution_class()(mixture)


@functools.cache
def _distribution_class() -> type:
    from numpyro.distributions import Distribution, constraints

    class MixtureDistribution(Distribution):
        pytree_data_fields = ("mixture",)

        def __init__(self, mixture: Mixture):
            self.mixture = mixture
            super().__init__(batch_shape=(), event_shape=(mixture.dim,))

        @property
        def support(self) -> Any:  # type: ignore[override]
            binary = isinstance(self.mixture, BernoulliMixture)
            return constraints.independent(constraints.boolean, 1) if binary else constraints.real_vector

        def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
            n = math.prod(sample_shape)
            return self.mixture.sample(key, max(n, 1))[:n].reshape(*sample_shape, *self.event_shape)

        def log_prob(self, value: Any, intermediates: Any = None) -> Array:
            return self.mixture.log_prob(value)

    return MixtureDistribution


def _outputs_reached(fn: Callable[[PyTree, PyTree], dict[str, Array]], source: PyTree, rest: PyTree) -> set[str]:
    """The entries of `fn(source, rest)` that may depend on `source`."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(source, rest)
    reached = set(map(id, traced.jaxpr.invars[: len(jax.tree.leaves(source))]))
    for equation in traced.jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return {name for name, output in zip(sorted(shapes), traced.jaxpr.outvars, strict=True) if id(output) in reached}
