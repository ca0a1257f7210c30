"""A likelihood and a prior, given apart as nested samplers take them."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.inputs import as_flag, as_key, value_and_aux
from .._base.modules import replace
from .._base.program import equations
from .._mixtures.base import Mixture
from .._results.result import Result, warn_unless_reliable
from .._results.summary import host_weights
from .._sample.budget import DEFAULT_ESS, Budget
from .._sample.checkpoint import Converted
from .._sample.driver import sample
from .._sample.region import Region
from .._targets.blackbox import Blackbox, on_host
from .._targets.density import Density, as_scalar, check_target
from .._targets.gradient_check import require_true_gradient
from .._targets.layout import Layout
from .._targets.space import Space
from .._targets.worker import Answers, take
from .._weights.status import MAX_ROUNDING, Status, UnreliableResultWarning
from .distributions import batched, flat_rows
from .priors import Prior, answers_in_jax, read_prior
from .sites import in_sites

_STEP = 1e-6  # of a central difference of the prior's map
_SLIGHT = 1e-3  # a share of the weight, or of the largest weight


def sample_with_prior(
    key: Any, log_likelihood: Callable, prior: Any, args: tuple = (), *, dim: int | None = None, **options: Any
) -> Result:
    """`sample` for a likelihood and a prior. The evidence is the integral of their product.

    The search covers the whole prior, and `samples` are the likelihood's own parameters. The run is in float64, and
    the result holds NumPy arrays if JAX's x64 mode is off, unless the likelihood then computes with float32 arrays.

    Args:
        key: a JAX key or an integer seed.
        log_likelihood: `log_likelihood(parameters, *args)`, in JAX or plain NumPy, or a `blackbox`.
        prior: a function from a point of the unit cube to parameters, in JAX or plain NumPy; a nautilus `Prior`; or a
            dict, list or other pytree of frozen SciPy or NumPyro distributions, in which a number is a fixed parameter.
        args: data for `log_likelihood`.
        dim: the cube's number of dimensions. Only a function needs it.
        **options: the options of `sample`, but for `bounds`. `periodic` lists the cube's coordinates by number, or the
            distributions by name. `initial` is an earlier result, or draws: of the cube, if the prior is a function.
    """
    key = as_key(key)
    if isinstance(args, int):
        raise TypeError(f"args must be a tuple of data; got {args}. The cube's dimensions go by name: dim={args}")
    check_target(log_likelihood, args)
    if taken := [name for name in ("position", "bounds") if name in options]:
        raise TypeError(f"{taken[0]} is not an option here, since the prior sets it")
    periodic, x64 = options.pop("periodic", None), jax.enable_x64.value
    has_aux = as_flag(options.get("has_aux", False), "has_aux")
    with np.errstate(all="ignore"):
        with jax.enable_x64(True):
            read = read_prior(prior, dim, periodic)
            in_jax = not isinstance(log_likelihood, Blackbox) and bool(
                options.get("gradient") or answers_in_jax(log_likelihood, read.centre(), *args)
            )
            wide = x64 or not in_jax or _suits_float64(log_likelihood, read, args, has_aux)
        with jax.enable_x64(wide), warnings.catch_warnings(action="ignore", category=UnreliableResultWarning):
            read = read if wide else read_prior(prior, dim, periodic)
            options = {"scale": 1.0} | options | read.region | {"initial": _start(options.get("initial"), read)}
            target, args = _target(log_likelihood, read, args, in_jax, options)
            convert = functools.partial(_by_parameter, prior=read)
            options["checkpoint"] = Converted(options.get("checkpoint"), convert, read.centre())
            result = sample(key, target, args=args, **options)
    result = jax.device_get(result) if wide and not x64 else result
    warn_unless_reliable(result, "The result")
    return result


def _traced(fn: Callable, example: PyTree, args: tuple, has_aux: bool) -> Density | None:
    """None if JAX cannot trace it. A function that is at fault raises again when it is called as a black box."""
    try:
        return Density(fn, args, Space(Layout.of(example)[0]), jax.numpy.result_type(float), has_aux=has_aux)
    except Exception:
        return None


def _suits_float64(log_likelihood: Callable, prior: Prior, args: tuple, has_aux: bool) -> bool:
    """Not if its data have been rounded to float32 already: only a float32 run looks for the harm of that."""
    density = _traced(_posterior(log_likelihood, prior, has_aux), prior.region["position"], args, has_aux)
    if (density := density or _traced(log_likelihood, centre := prior.centre(), args, has_aux)) is None:
        with jax.enable_x64(False):
            return _traced(log_likelihood, centre, args, has_aux) is None
    kinds = (getattr(value.aval, "dtype", None) for step in equations(density.point.jaxpr) for value in step.invars)
    return not any(kind == np.float32 for kind in kinds)


def _posterior(log_likelihood: Callable, prior: Prior, has_aux: bool) -> Callable:
    def log_posterior(point: PyTree, *args: Any) -> Any:
        parameters, log_prior = prior.one(point)
        returned = log_likelihood(parameters, *args)
        value, aux = value_and_aux(returned) if has_aux else (returned, None)
        value = as_scalar(value) + log_prior
        return (value, aux) if has_aux else value

    return log_posterior


def _target(fn: Callable, prior: Prior, args: tuple, in_jax: bool, options: dict[str, Any]) -> tuple[Callable, tuple]:
    """What `sample` is given: one JAX function if it can be, for its gradients, and otherwise a black box."""
    has_aux, position = bool(options.get("has_aux")), prior.region["position"]
    if in_jax and _traced(posterior := _posterior(fn, prior, has_aux), position, args, has_aux):
        return posterior, args
    if in_jax and _traced(fn, prior.centre(), args, has_aux):
        compiled = batched(fn, prior.centre(), args, has_aux)
        return _Posterior(lambda rows: compiled(rows) if has_aux else compiled(rows)[0], True, prior=prior), ()
    box = _Posterior(**vars(fn if isinstance(fn, Blackbox) else Blackbox(fn)), prior=prior)
    posterior = _posterior(lambda parameters: fn(parameters, *args), prior, False)
    if (
        box.with_gradient
        and options.get("gradient") is not False
        and not has_aux
        and _traced(posterior, position, (), False)
    ):
        region = Region.of(scale=options["scale"], **prior.region)
        pay = Budget(DEFAULT_ESS, options.get("max_evaluations"), None).pay
        require_true_gradient(box, on_host(args), region.space, *region.centre_and_width(), pay)
        return posterior, ()
    return box, args


@dataclasses.dataclass(frozen=True, eq=False)
class _Posterior(Blackbox):
    """The prior is applied here, to a whole batch, so that a pool's workers get only the likelihood."""

    prior: Any = None
    caveat: ClassVar = ". These figures include the prior, and are in the sampler's coordinates, not your parameters"

    def evaluate(self, points: PyTree, args: tuple, gradient: bool = False) -> Answers:
        parameters, log_prior = self.prior.many(points)
        (rows,) = (np.isfinite(log_prior) & ~np.isnan(flat_rows(parameters)).any(1)).nonzero()
        values, slopes = (
            np.full(len(log_prior), -np.inf),
            np.zeros((len(log_prior), flat_rows(points).shape[1] * gradient)),
        )
        if not len(rows):
            return Answers(values, slopes, [None] * len(values))
        found = super().evaluate(take(parameters, rows), args, gradient)
        values[rows] = found.values + log_prior[rows]
        if gradient:
            slopes[rows] = self._pulled_back(take(points, rows), found.gradients)
        aux = dict(zip(rows, found.aux, strict=False))
        return Answers(values, slopes, list(map(aux.get, range(len(values)))))

    def _pulled_back(self, points: PyTree, gradients: np.ndarray) -> np.ndarray:
        """By differences of the prior's map alone, which cost no evaluation of the likelihood."""
        region = Region.of(scale=1.0, **self.prior.region)
        space, flat = region.space, flat_rows(points)
        room = (
            1
            if space.bounds is None
            else np.minimum(np.minimum(flat - space.bounds.lower, space.bounds.upper - flat), 1)
        )

        def slope(move: np.ndarray) -> np.ndarray:
            (ahead, up), (behind, down) = (
                self.prior.many(space.layout.unflatten(flat + sign * move)) for sign in (1, -1)
            )
            change = np.vecdot(gradients, flat_rows(ahead) - flat_rows(behind)) + up - down
            return change / ((flat + move) - (flat - move)).sum(1)

        return np.column_stack(
            [slope(np.broadcast_to(_STEP * room * unit, flat.shape)) for unit in np.eye(flat.shape[1])]
        )


def _start(initial: Any, prior: Prior) -> Any:
    if initial is None or isinstance(initial, Mixture):
        return initial
    if not isinstance(initial, Result):
        return prior.coordinates_of(initial)
    # A transform cannot be undone, but the mixture already lies in the cube's coordinates.
    return (
        prior.coordinates_of(initial.resample(0, 1024))
        if isinstance(prior.region["position"], dict)
        else initial.mixture
    )


def _by_parameter(result: Result, prior: Prior) -> Result:
    points, faults = jax.device_get((result.samples, result._faults.points))
    parameters, log_prior = prior.many(points)
    log_density = np.asarray(result.log_density) - log_prior + prior.log_prob(parameters)
    faulty = (
        flat_rows(prior.many(result._sources[0].space.layout.unflatten(faults))[0])
        if result._faults.counts.any()
        else 0
    )
    if result.ess > 0:
        alive, weights = host_weights(result.log_weights, "check")
        x = flat_rows(parameters)[alive].astype(result.log_weights.dtype)
        findings = {
            Status.COARSE_PRECISION: _are_blurred(x, weights),
            Status.UNRESOLVED_BOUND: weights @ prior.out_of_reach(points)[alive] > _SLIGHT,
        }
        failed = {int(result.status), *(code for code, found in findings.items() if found)} - {Status.OK}
        result = replace(result, status=jax.device_put(np.int32(min(failed, default=Status.OK))))
    return in_sites(result, jax.device_put(parameters), log_density, prior.ends(parameters), faulty)


def _are_blurred(x: np.ndarray, weights: np.ndarray) -> bool:
    """Whether a parameter varies over only a few floating-point numbers, though its coordinate does not."""
    typical = x[weights > _SLIGHT * weights.max()]
    spread = (typical - typical[0]).astype(float).std(0)
    return bool(
        np.any((spread > 0) & ((np.finfo(x.dtype).eps * typical[0].astype(float)) ** 2 > MAX_ROUNDING * spread**2))
    )
