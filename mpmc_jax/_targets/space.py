"""The map between a user's positions (any pytree, perhaps bounded or periodic) and flat unconstrained vectors."""

from typing import Any, NoReturn

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arrays import AnyArray, namespace
from .._base.modules import Module
from .bounds import Bounds
from .layout import Layout
from .warp import Warp


class Space(Module):
    """A layout, with any bounds and fixed coordinates. Its methods take one point or, on the host, many.

    A point x is flat and in the user's coordinates. A point u, like the bounds, has only the coordinates that are free.
    """

    layout: Layout
    bounds: Bounds | None = None
    fixed: Float[AnyArray, "p"] | None = None  # the values of the coordinates that are not free
    free: tuple[int, ...] | None = eqx.field(static=True, default=None)  # None for all
    warp: Warp | None = None  # between u and the bounds, in a result of `sample`

    @property
    def dim(self) -> int:
        return self.layout.size if self.free is None else len(self.free)

    def free_part(self, x: Float[AnyArray, "*n p"]) -> Float[AnyArray, "*n dim"]:
        return x if self.free is None else x[..., np.array(self.free)]

    def constrain(self, u: Float[AnyArray, "*n dim"]) -> tuple[Float[AnyArray, "*n p"], Float[AnyArray, "*n"]]:
        """The point x, and the log Jacobian."""
        x, log_jacobian = u, np.zeros(u.shape[:-1], u.dtype)
        if self.warp is not None:
            x, log_jacobian = self.warp.apply(u.reshape(-1, self.dim))
            x, log_jacobian = x.reshape(u.shape), log_jacobian.reshape(u.shape[:-1])
        if self.bounds is not None:
            x, log_slopes = self.bounds.constrain(x)
            log_jacobian = log_jacobian + log_slopes.sum(-1)
        if self.free is not None:
            free = np.isin(np.arange(self.layout.size), self.free)
            x = namespace(x, self.fixed).where(free, x[..., np.cumsum(free) - 1], self.fixed)
        return x, log_jacobian

    def unconstrain(self, x: Float[AnyArray, "*n p"]) -> Float[AnyArray, "*n dim"]:
        u = self.free_part(x) if self.bounds is None else self.bounds.unconstrain(self.free_part(x))
        return u if self.warp is None else self.warp.undo(u.reshape(-1, self.dim))[0].reshape(u.shape)

    def circles(self) -> dict[int, tuple[float, float]]:
        """The two ends of each periodic coordinate, by its place in x."""
        if self.bounds is None:
            return {}
        columns = (
            np.asarray(column).tolist() for column in (self.bounds.periodic, self.bounds.lower, self.bounds.upper)
        )
        rows = zip(self.free or range(self.layout.size), *columns, strict=True)
        return {place: (lower, upper) for place, periodic, lower, upper in rows if periodic}

    def position(self, u: Float[Array, "p"]) -> PyTree:
        return self.layout.unflatten(self.constrain(u)[0])


class SiteSpace(Space):
    """The layout of a model's sites, whose bounds only mark ranges and angles. Only the model knows the map from u."""

    def constrain(self, u: Any) -> NoReturn:
        self.refuse()

    def unconstrain(self, x: Any) -> NoReturn:
        self.refuse()

    def refuse(self) -> NoReturn:
        raise ValueError(
            "expected a result of sample or run; got one of sample_numpyro or sample_pymc, or of sample_with_prior, "
            "whose mixture lies in coordinates that only the model knows. Use its samples, or pass it as initial to "
            "the same function"
        )
