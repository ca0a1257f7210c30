"""One distribution of a prior, as a map from coordinates in which it is about a standard normal.

The map only has to be roughly right, since each point is weighed by the exact density and the map's Jacobian. So it
is cheap, JAX can differentiate it, and it goes on into tails where no quantile function can be computed.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy.special import ndtr, ndtri

from .._base.arrays import AnyArray, Vector, namespace, rounded
from .._base.inputs import is_traced
from .._base.program import Program
from .._targets.blackbox import Blackbox
from .._targets.bounds import Bounds
from .._targets.density import Density
from .._targets.host import Compiled
from .._targets.layout import Layout
from .._targets.space import Space
from .numpyro_sites import point_masses, support_ends, transform_to
from .numpyro_supports import within_support
from .tracing import frozen, known, refuse_under_trace

_KNOT_SPACING = 0.125  # in sds
_REACHES = (5, 4)  # of the last knot, in sds and in order of preference. The map is straight beyond it
_ALSO_IN_JAX = {"norm", "uniform", "beta", "cauchy", "chi2", "expon", "gamma", "laplace", "logistic", "t", "truncnorm"}
_QUANTILE_REACH = 7.5  # SciPy finds many upper quantiles from 1 − q, which has few digits left there
_STEP = 1e-5  # of a central difference
_AGREEMENT = 1e-6  # of two log densities
_NUM_DRAWS = 1024


class Part(abc.ABC):
    """`one` and `many` give the parameter and the log density of its coordinates z."""

    shape: tuple[int, ...]  # of z
    lower: Any = -math.inf
    upper: Any = math.inf
    reach = math.inf  # of z, beyond which the parameter stays as it is
    periodic = False  # then z is the place round the circle, from 0 to 1
    traced = False  # whether it holds tracers

    @abc.abstractmethod
    def one(self, z: Float[Array, "*shape"]) -> tuple[Array, Float[Array, ""]]:
        """In JAX."""

    @abc.abstractmethod
    def many(self, z: Float[np.ndarray, "n *shape"]) -> tuple[np.ndarray, Vector]:
        """In NumPy."""

    @abc.abstractmethod
    def log_prob_of_one(self, x: Float[Array, "*event"]) -> Float[Array, ""]:
        """In JAX."""

    @abc.abstractmethod
    def log_prob(self, x: Float[np.ndarray, "n *event"]) -> Vector:
        """In NumPy."""

    @abc.abstractmethod
    def undo(self, x: Float[AnyArray, "n *event"]) -> Float[AnyArray, "n *shape"]:
        """Near enough for a start."""

    def needs_host(self) -> str | None:
        """Why JAX alone cannot compute it, if it cannot."""
        return None

    def _make_periodic(self, name: str) -> None:
        if not all(is_traced(end) or np.isfinite(end).all() for end in (self.lower, self.upper)):
            raise ValueError(
                f"{name} is periodic, so its prior must have two finite ends; got {self.lower, self.upper}"
            )
        self.periodic = True

    def _turns(self, x: Float[AnyArray, "n *shape"]) -> Float[AnyArray, "n *shape"]:
        return (x - self.lower[None]) / (self.upper - self.lower)[None] % 1


def read_part(leaf: Any, name: str, periodic: bool) -> Part:
    kind = type(leaf).__name__
    if is_numpyro(leaf):
        return _NumPyro(leaf, name, periodic)
    if kind == "multivariate_normal_frozen" and not periodic:
        return _MultivariateNormal(leaf)
    if hasattr(leaf, "support") and (hasattr(leaf, "ppf") or hasattr(leaf, "icdf")):
        return _SciPy(leaf, name, periodic)
    raise TypeError(
        f"the prior of {name} must be a number, a NumPyro distribution, or one of SciPy's that is univariate or "
        f"normal; got {kind}. Any other prior can be written as a transform from the unit cube"
    )


def is_numpyro(leaf: Any) -> bool:
    return any(cls.__module__.startswith("numpyro.distributions") for cls in type(leaf).__mro__)


class Batched:
    """A JAX function that gives (a number, aux), for NumPy rows of any count, compiled at only a few."""

    def __init__(self, fn: Callable, example: PyTree, args: tuple = (), has_aux: bool = True):
        self._dtype = jnp.result_type(float)
        density = Density(fn, args, Space(Layout.of(example)[0]), self._dtype, has_aux=has_aux, like=example)
        self.traced = is_traced(density)  # then the function closes over tracers, and cannot be called from here
        self._compiled = Compiled(density)

    def __call__(self, rows: PyTree) -> tuple[Vector, PyTree]:
        return self._compiled.raw_values(flat_rows(rows).astype(self._dtype))


def flat_rows(rows: PyTree) -> Float[AnyArray, "n p"]:
    """In NumPy, unless they are traced."""
    columns = [known(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(rows)]
    return namespace(*columns).concatenate(columns, 1)


def _row_sums(values: np.ndarray) -> Vector:
    return values.reshape(len(values), -1).sum(1)


class _SciPy(Part):
    """A monotone cubic through its quantiles. If it is discrete, or crowds an end, the quantiles themselves."""

    def __init__(self, dist: Any, name: str, periodic: bool):
        if is_traced((getattr(dist, "args", ()), getattr(dist, "kwds", {}))):
            refuse_under_trace(
                f"the prior of {name} is one of SciPy's distributions with a traced parameter",
                "Use NumPyro's distribution, or a transform from the unit cube",
            )
        self._dist = dist
        self._ppf = dist.ppf if hasattr(dist, "ppf") else dist.icdf
        self._isf = dist.isf if hasattr(dist, "ppf") else dist.iccdf
        family: Any = vars(dist).get("dist") if hasattr(dist, "__dict__") else None
        self._family = family.name if type(family).__module__.startswith("scipy.") else None
        try:
            median = self._ppf(0.5)
        except TypeError as error:
            raise TypeError(f"the prior of {name} must be frozen with its parameters, as in gamma(2.0)") from error
        if not np.isfinite(median).all():
            raise ValueError(f"the prior of {name} has invalid parameters, such as a scale that is not positive")
        self.shape = np.shape(median)
        ends = dist.support()
        if self._family == "vonmises":  # SciPy repeats its density along the whole line
            parameters = dict(zip(("kappa", "loc", "scale"), dist.args, strict=False), **dist.kwds)
            half_turn = math.pi * parameters.get("scale", 1)
            ends = median - half_turn, median + half_turn
        self.lower, self.upper = (np.broadcast_to(np.asarray(end, float), self.shape) for end in ends)
        self._bounds = Bounds(self.lower, self.upper, np.zeros(self.shape, bool), np.zeros(self.shape))
        self._discrete = _is_discrete(dist, median)
        self._is_integer = self._discrete and has_whole_values(dist)
        self._direction = np.where(np.isfinite(self.lower) | ~np.isfinite(self.upper), 1.0, -1.0).ravel()
        self._knots = None
        if periodic and self._discrete:
            raise ValueError(f"{name} is periodic, so its prior must be continuous")
        if periodic:
            self._make_periodic(name)
        elif not self._discrete:
            self._knots = next(filter(None, map(self._tabulate, _REACHES)), None)
        self.reach = _QUANTILE_REACH if self._knots is None else math.inf

    def needs_host(self) -> str | None:
        if self._discrete:
            return "is discrete"
        if not self._is_in_jax:
            return f"is SciPy's {self._family or type(self._dist).__name__}, which has no density in JAX"
        if self._knots is None and not self.periodic:
            return "crowds an end of its support, where only SciPy has its quantiles"
        return None

    def one(self, z: Float[Array, "*shape"]) -> tuple[Array, Float[Array, ""]]:
        if self._knots is None and not self.periodic:
            raise TypeError("only SciPy has this distribution's quantiles")
        x, log_slopes = self._place(z)
        if self._is_in_jax:
            return x, jnp.sum(self._jax_logpdf(x) + log_slopes)
        return x, Blackbox(self._with_gradient, vectorized=True, with_gradient=True)(z)

    def many(self, z: Float[np.ndarray, "n *shape"]) -> tuple[np.ndarray, Vector]:
        x, terms = self._terms(z)
        return np.nan_to_num(x).astype(np.int64) if self._is_integer else x, _row_sums(terms)

    def log_prob_of_one(self, x: Float[Array, "*shape"]) -> Float[Array, ""]:
        return jnp.sum(self._jax_logpdf(x))

    def log_prob(self, x: Float[np.ndarray, "n *shape"]) -> Vector:
        return _row_sums(self._dist.logpmf(x) if self._discrete else self._dist.logpdf(x))

    def undo(self, x: Float[AnyArray, "n *shape"]) -> Float[AnyArray, "n *shape"]:
        if self.periodic:
            return self._turns(x)
        if self._knots is None:
            return self._normal_scores(x)
        xp = namespace(x)
        heights, slopes = (table.reshape(-1, 1, *self.shape) for table in self._knots)
        reach = _KNOT_SPACING * (len(heights) // 2)
        y = self._bounds.unconstrain(x) * self._direction.reshape(1, *self.shape)
        z = self._normal_scores(x) if xp is np else _interpolated(y, self._knots[0], reach)
        z = xp.where(y < heights[0], -reach + (y - heights[0]) / slopes[0], z)
        return xp.where(y > heights[-1], reach + (y - heights[-1]) / slopes[-1], z)

    @functools.cached_property
    def _is_in_jax(self) -> bool:
        """Whether JAX has the same density. It has none at a limit of the parameters, such as t(inf)."""
        if self._family not in _ALSO_IN_JAX:
            return False
        x = self._quantiles(np.array([-2.0, 0.3, 2.0]).reshape(-1, *(1,) * len(self.shape)))
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            theirs = np.asarray(_compiled_log_density(self._family, x, self._dist.args, self._dist.kwds))
        return np.allclose(theirs, self._dist.logpdf(x), rtol=_AGREEMENT, atol=_AGREEMENT)

    def _normal_scores(self, x: Float[np.ndarray, "n *shape"]) -> Float[np.ndarray, "n *shape"]:
        below = self._dist.cdf(x)
        if self._discrete:
            below = below - self._dist.pmf(x) / 2
        return ndtri(np.clip(below, 1e-16, 1 - 1e-16))

    def _jax_logpdf(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return _log_density_in_jax(str(self._family), x, self._dist.args, self._dist.kwds)

    def _terms(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._knots is None and not self.periodic:
            return self._quantiles(z), -(z**2) / 2 - math.log(2 * math.pi) / 2
        x, log_slopes = self._place(z)
        return x, self._dist.logpdf(x) + log_slopes

    @np.errstate(all="ignore")
    def _with_gradient(self, z: np.ndarray) -> tuple[Vector, np.ndarray]:
        points = z.astype(float) + _STEP * np.array([0, 1, -1]).reshape(3, *(1,) * z.ndim)
        here, ahead, behind = self._terms(points % 1 if self.periodic else points)[1]
        return _row_sums(here), (ahead - behind) / (2 * _STEP)

    def _quantiles(self, z: np.ndarray) -> np.ndarray:
        tail = ndtr(-np.minimum(abs(z), _QUANTILE_REACH))
        return np.where(z < 0, self._ppf(tail), self._isf(tail))

    def _tabulate(self, reach: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The unconstrained quantile at each knot, and a slope there that keeps the cubics monotone."""
        knots = np.arange(-reach, reach + 1e-9, _KNOT_SPACING)
        x = self._quantiles(knots.reshape(-1, *(1,) * len(self.shape)))
        heights = self._bounds.unconstrain(x).reshape(len(x), -1) * self._direction  # so that they rise
        secants = np.diff(heights, axis=0) / _KNOT_SPACING
        if self._bounds.unresolved(x).any() or not (np.isfinite(secants) & (secants > 0)).all():
            return None
        harmonic_means = 2 / (1 / secants[:-1] + 1 / secants[1:])
        return heights, np.concatenate([secants[:1], harmonic_means, secants[-1:]])

    def _place(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The parameter, and log dx/dz of each entry."""
        xp = namespace(z)
        bounds = rounded(self._bounds, z.dtype)
        if self._knots is None:
            return bounds.lower + (bounds.upper - bounds.lower) * z, np.log(bounds.upper - bounds.lower)
        heights, slopes = (xp.asarray(table, z.dtype) for table in self._knots)
        steps = z.reshape(-1, heights.shape[1]) / _KNOT_SPACING
        middle = len(heights) // 2
        knot = xp.clip(xp.floor(xp.nan_to_num(steps)), -middle, middle - 1)
        rows = knot.astype(np.int32) + middle
        columns = np.arange(heights.shape[1])[None]
        s = xp.clip(steps - knot, 0, 1)
        secant = (heights[rows + 1, columns] - heights[rows, columns]) / _KNOT_SPACING
        first = slopes[rows, columns]
        last = slopes[rows + 1, columns]
        square = 3 * secant - 2 * first - last
        cube = first + last - 2 * secant
        slope = first + s * (2 * square + 3 * s * cube)
        rise = s * (first + s * (square + s * cube)) + (steps - knot - s) * slope
        height = heights[rows, columns] + _KNOT_SPACING * rise
        x, log_slopes = bounds.constrain((height * self._direction[None].astype(z.dtype)).reshape(z.shape))
        return x, log_slopes + xp.log(slope).reshape(z.shape)


def _log_density_in_jax(family: str, x: AnyArray, args: tuple, kwds: dict[str, Any]) -> Array:
    return getattr(jax.scipy.stats, family).logpdf(x, *args, **kwds)


_compiled_log_density = jax.jit(_log_density_in_jax, static_argnums=0)


def _is_discrete(dist: Any, median: Any) -> bool:
    """SciPy's newer classes all have a `pmf`, which some cannot compute. A discrete one's density is infinite."""
    if not hasattr(dist, "pmf"):
        return False
    return not hasattr(dist, "pdf") or bool(np.all(dist.pdf(median) == math.inf) and np.all(dist.pmf(median) > 0))


def has_whole_values(dist: Any) -> bool:
    """Whether one of SciPy's distributions is discrete, and on integers: a shift or a table can put it elsewhere."""
    quantile = dist.ppf if hasattr(dist, "ppf") else dist.icdf
    median = quantile(0.5)
    if not _is_discrete(dist, median):
        return False
    table = getattr(dist, "xk", getattr(vars(dist).get("dist"), "xk", 0))
    return bool(np.all(median % 1 == 0) and np.all(np.asarray(table) % 1 == 0))


def _interpolated(y: Float[Array, "n *shape"], heights: Float[np.ndarray, "k p"], reach: float) -> Array:
    """The z at which straight lines between the knots reach these heights."""
    knots = np.linspace(-reach, reach, len(heights))
    by_column = jax.vmap(jnp.interp, in_axes=(1, 1, None), out_axes=1)
    return by_column(flat_rows(y), heights, knots).reshape(y.shape)


class _MultivariateNormal(Part):
    def __init__(self, dist: Any):
        self._dist = dist
        self._chol = np.linalg.cholesky(dist.cov)
        self.shape = dist.mean.shape

    def one(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self._dist.mean + z @ self._chol.T, -(z**2 + math.log(2 * math.pi)).sum(-1) / 2

    many = one

    def log_prob_of_one(self, x: Float[Array, "p"]) -> Float[Array, ""]:
        z = self.undo(x[None])[0]
        return self.one(z)[1] - np.log(self._chol.diagonal()).sum()

    def log_prob(self, x: Float[np.ndarray, "n p"]) -> Vector:
        return np.reshape(self._dist.logpdf(x), len(x))

    def undo(self, x: Float[AnyArray, "n p"]) -> Float[AnyArray, "n p"]:
        return namespace(x).linalg.solve(self._chol, (x - self._dist.mean[None]).T).T


class _NumPyro(Part):
    """NumPyro's own map onto its support, from coordinates that are centred and scaled by its draws.

    The centre and the width have no gradient, so a derivative in the distribution's parameters holds the unconstrained
    value fixed. It passes through the density, and through the map if the support moves.
    """

    def __init__(self, dist: Any, name: str, periodic: bool):
        if dist.support.is_discrete or point_masses(dist):
            raise ValueError(
                f"the prior of {name} must be continuous; got NumPyro's {type(dist).__name__}. For a discrete "
                "parameter, use one of SciPy's distributions, and for a fixed one, a number"
            )
        self._dist = dist = within_support(dist)
        self._transform = transform_to(dist.support)
        self.lower, self.upper = support_ends(dist.support, dist.shape())
        if periodic:
            self._make_periodic(name)
        try:
            draw = Program(self._unconstrained_draws, jax.random.key(0))
        except NotImplementedError as error:
            raise ValueError(f"the prior of {name} must be proper, for there to be an evidence") from error
        self.traced = is_traced(draw)
        draw = frozen(draw)
        u = known(jax.jit(lambda: draw(jax.random.key(0)))()).astype(float)
        xp = namespace(u)
        low, self._centre, high = xp.nanquantile(xp.where(xp.isfinite(u), u, np.nan), ndtr([-1, 0, 1]), 0)
        self._width = (high - low) / 2
        self.shape = u.shape[1:]

    def _unconstrained_draws(self, key: PRNGKeyArray) -> Float[Array, "n *shape"]:
        return self._transform.inv(self._dist.sample(key, (_NUM_DRAWS,)))

    def one(self, z: Float[Array, "*shape"]) -> tuple[Array, Float[Array, ""]]:
        if self.periodic:
            period = self.upper - self.lower
            x = self.lower + period * z
            log_jacobian = namespace(period).log(period).sum()
        else:
            u = self._centre + self._width * z
            x = self._transform(u)
            log_width = namespace(self._width).log(self._width).sum()
            log_jacobian = jnp.sum(self._transform.log_abs_det_jacobian(u, x)) + log_width
        return x, self.log_prob_of_one(x) + log_jacobian

    def many(self, z: Float[np.ndarray, "n *shape"]) -> tuple[np.ndarray, Vector]:
        log_density, x = self._compiled(z)
        return x, log_density

    @functools.cached_property
    def _compiled(self) -> Batched:
        return Batched(lambda z: self.one(z)[::-1], np.zeros(self.shape))

    def log_prob_of_one(self, x: Float[Array, "*event"]) -> Float[Array, ""]:
        return jnp.sum(self._dist.log_prob(x))

    def log_prob(self, x: Float[np.ndarray, "n *event"]) -> Vector:
        compiled = Batched(self.log_prob_of_one, np.zeros(x.shape[1:]), has_aux=False)
        return compiled(x)[0]

    def undo(self, x: Float[AnyArray, "n *event"]) -> Float[AnyArray, "n *shape"]:
        if self.periodic:
            return self._turns(x)
        return (known(self._transform.inv(x)) - self._centre) / self._width
