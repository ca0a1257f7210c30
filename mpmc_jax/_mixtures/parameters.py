"""Checks on the parameters that people give to the mixtures' constructors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.inputs import as_floats, float_dtype, is_traced
from .base import normalised_alpha


def check_locations(alpha: Array, locations: Array, name: str) -> None:
    """`alpha` is (D,) and `locations` is a finite (D, p), either with leading axes."""
    if alpha.ndim < 1 or alpha.shape[-1] == 0:
        raise ValueError(f"alpha must have shape (D,), one weight for each component; got {alpha.shape}")
    size = alpha.shape[-1]
    if locations.ndim < 2 or locations.shape[-2] != size or locations.shape[-1] == 0:
        raise ValueError(f"{name} must have shape (D, p), with D = {size} as in alpha; got {locations.shape}")
    check_finite(locations, name)


def check_finite(values: Array, name: str) -> None:
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite; got {np.asarray(values)[~np.isfinite(values)][0]} in it")


def common_stack(**named: tuple[Array, int]) -> list[Array]:
    """Broadcast the leading axes. Each array comes with the number of axes that it has in one mixture."""
    leading = {name: array.shape[: array.ndim - own] for name, (array, own) in named.items()}
    try:
        stack = np.broadcast_shapes(*leading.values())
    except ValueError:
        raise ValueError(f"the leading axes of a stack of mixtures must agree; got {leading}") from None
    with jax.ensure_compile_time_eval():
        return [jnp.broadcast_to(array, stack + array.shape[array.ndim - own :]) for array, own in named.values()]


def elliptical_parameters(alpha: Any, mu: Any, chol: Any, **tails: Any) -> list[Array]:
    """(alpha, mu, chol) as checked arrays of one dtype, and nu if it is given."""
    dtype = float_dtype(mu, chol)
    alpha, mu, chol = as_floats(dtype, alpha=alpha, mu=mu, chol=chol)
    check_locations(alpha, mu, "mu")
    _check_matrices(chol, mu, "chol")
    if not is_traced(chol):
        if np.triu(chol, 1).any():
            raise ValueError(
                "chol must be lower triangular; got non-zero entries above the diagonal. "
                "For covariance matrices, use from_covariance"
            )
        smallest = np.diagonal(chol, axis1=-2, axis2=-1).min()
        if smallest <= 0:
            raise ValueError(f"chol must have a positive diagonal; got {smallest} on it")
    named = {"alpha": (normalised_alpha(alpha), 1), "mu": (mu, 2), "chol": (chol, 3)}
    if tails:
        (nu,) = as_floats(dtype, **tails)
        named["nu"] = (_degrees_of_freedom(nu, alpha.shape[-1]), 1)
    return common_stack(**named)


def cholesky_of(cov: Any, mu: Any) -> Float[Array, "D p p"]:
    cov, mu = as_floats(float_dtype(cov, mu), cov=cov, mu=mu)
    if mu.ndim < 2:
        raise ValueError(f"mu must have shape (D, p); got {mu.shape}")
    _check_matrices(cov, mu, "cov")
    with jax.ensure_compile_time_eval():
        chol = jnp.linalg.cholesky(cov)
    if not is_traced(cov):
        values = np.asarray(cov, float)
        sd = np.sqrt(np.abs(np.diagonal(values, axis1=-2, axis2=-1)))
        if (np.abs(values - values.mT) > 1e-4 * sd[..., None] * sd[..., None, :]).any():
            raise ValueError("cov must be symmetric; got a matrix that is not. A Cholesky factor goes in as chol")
        if not np.isfinite(chol).all():
            which = tuple(np.argwhere(~np.isfinite(chol))[0, :-2])
            smallest = np.linalg.eigvalsh(values[which])[0]
            raise ValueError(
                f"cov must be positive definite in {cov.dtype}; "
                f"got a smallest eigenvalue of {smallest:.3g} in component {which[-1]}"
            )
    return chol


def _check_matrices(matrices: Array, mu: Array, name: str) -> None:
    size, p = mu.shape[-2:]
    if matrices.shape[-3:] != (size, p, p):
        raise ValueError(f"{name} must have shape (D, p, p) = {(size, p, p)} to match mu; got {matrices.shape}")
    check_finite(matrices, name)


def _degrees_of_freedom(nu: Array, size: int) -> Array:
    if nu.ndim and nu.shape[-1] != size:
        raise ValueError(f"nu must be one number or have shape (D,) = ({size},); got {nu.shape}")
    if not is_traced(nu) and not (np.isfinite(nu) & (np.asarray(nu) > 0)).all():
        raise ValueError(f"nu must be positive and finite; got {np.asarray(nu)}")
    with jax.ensure_compile_time_eval():
        nu = jnp.minimum(nu, float(jnp.finfo(nu.dtype).eps) ** -2)  # Gaussian to the last digit, and 1 / nu is in range
        return nu if nu.ndim else jnp.full(size, nu)
