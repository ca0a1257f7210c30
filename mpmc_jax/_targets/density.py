"""A user's function as a batched log density on flat unconstrained vectors."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arrays import AnyArray, Flag, Mask, Points, Vector, constant
from .._base.devices import by_platform
from .._base.inputs import NOT_TRACEABLE, as_count, is_array_like, is_traced, readings_of, value_and_aux
from .._base.modules import Module, replace
from .._base.program import Program, equations, inner_programs
from .._base.tiles import pad_rows, split_evenly
from .._weights.estimates import mean_change
from .._weights.status import MAX_DATA_BLUR, MAX_ROUNDING
from .blackbox import BLACKBOX_TAG, Blackbox
from .space import Space
from .target import Target

# Sizes, in numbers, of the largest array that one batch of evaluations makes.
_CPU_BATCH_NUMBERS = 2**16
_BATCH_NUMBERS_LIMIT = 2**25
_CPU_UNCACHED_WIDTH = 2**14
_CPU_MIN_BATCH = 32  # below this, products with the data run at the speed of memory
_HEAVY_WIDTH = 2**11  # from here on, the target takes nearly all of a step's time

_NUDGED_DRAWS = 32


class Density(Module, Target):
    """The function as it is now, with its data. `point(u)` gives (log density with its Jacobian, aux)."""

    point: Program
    space: Space
    batch_size: int | None = eqx.field(static=True)
    has_gradient: bool = eqx.field(static=True)  # false until it has been `differentiated`

    def __init__(
        self,
        fn: Callable,
        args: Any,
        space: Space,
        dtype: Any,
        batch_size: int | None = None,
        has_aux: bool = False,
        like: PyTree = None,
    ):
        """The leaves that are integers or flags in a position `like` this reach the function as such."""
        check_target(fn, args)
        self.space = space
        self.batch_size = None if batch_size is None else as_count(batch_size, "batch_size")
        self.has_gradient = False
        evaluate = functools.partial(_evaluate, space=space, has_aux=bool(has_aux))  # known bounds then stay known
        trace = functools.partial(Program, evaluate, jax.ShapeDtypeStruct((space.dim,), dtype))
        # A black box closes over its args, so that JAX does not round them.
        closed = [(lambda x: fn(x, *args), ())]
        readings = closed if isinstance(fn, Blackbox) else ((fn, one) for one in readings_of(args))
        errors = []
        for function, arguments in readings:
            try:
                point = trace(_keeping_integers(function, like), arguments)
                break
            except (TypeError, ValueError, LookupError, AttributeError) as error:
                errors.append(error)
        else:
            raise errors[0]
        # Only traced data can be differentiated.
        for derivative in (_data_gradient, _data_curvature) if is_traced(point) and point.has_custom_rule else ():
            point = point.with_derivative(derivative) or point
        self.point = point

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.space.dim

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.point.jaxpr.invars[-1].aval.dtype

    @property
    def is_blackbox(self) -> bool:
        return any(equation.params.get("name") == BLACKBOX_TAG for equation in equations(self.point.jaxpr))

    @property
    def calls_host(self) -> bool:
        """Whether it runs any Python, and so might not give the same value twice."""
        return any("callback" in equation.primitive.name for equation in equations(self.point.jaxpr))

    @property
    def widest(self) -> int:
        return widest_of(self.point)

    @property
    def value_spacing(self) -> float:
        """The relative spacing of the coarsest number that it computes on the way, such as a value in bfloat16."""
        dtypes = {kind.dtype for kind in _intermediates(self.point.jaxpr) if math.prod(kind.shape) == 1}
        floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
        return float(max(jnp.finfo(dtype).eps for dtype in [*floats, self.dtype]))

    @property
    def is_heavy(self) -> bool:
        return self.widest >= _HEAVY_WIDTH

    def frozen(self) -> Self:
        """The same density, with no gradient flowing to its data."""
        return jax.tree.map(constant, self)

    def nudged(self) -> Self | None:
        """With its float32 data moved by one step of floating point, to show what rounding them may have done.

        None with x64 on, where nothing was rounded unasked. Numbers of few digits, such as counts, are exact and stay.
        """
        if jax.enable_x64.value or self.calls_host or not any(leaf.dtype == np.float32 for leaf in self.point.data):
            return None

        def nudge(leaf: AnyArray) -> AnyArray:
            if leaf.dtype != np.float32:
                return leaf
            bits = constant(leaf if is_traced(leaf) else np.asarray(leaf)).view(np.uint32)
            return (bits ^ (bits % 256 != 0).astype(np.uint32)).view(np.float32)

        return replace(self, point=jax.tree.map(nudge, self.point)).frozen()

    def differentiated(self, requested: bool | None) -> Self:
        """The density to use under the option `gradient`."""
        point = self.point.with_derivative(_point_gradient) if requested is None or np.all(requested) else None
        check_gradient(requested, point is not None)
        return replace(self, point=point or self.point, has_gradient=point is not None)

    def evaluate(self, u: Points, wanted: Mask) -> tuple[Vector, PyTree]:
        return self.map(self.point, self._skipping(u, wanted))

    def differentiate(self, u: Points, wanted: Mask) -> tuple[Vector, Points]:
        return self.gradients(self._skipping(u, wanted))

    def _skipping(self, u: Points, wanted: Mask) -> Points:
        """A black box skips a point of NaNs. JAX code has to be given every point."""
        return jnp.where(wanted[:, None], u, jnp.nan) if self.is_blackbox else u

    def gradients(self, u: Float[Array, "n p"]) -> tuple[Float[Array, "n"], Float[Array, "n p"]]:
        return self.map(jax.value_and_grad(lambda point: self.point(point)[0]), u)

    def map(self, fn: Callable[[Array], PyTree], u: Float[Array, "n p"]) -> PyTree:
        """`vmap(fn)` in batches whose intermediate arrays fit."""
        n = len(u)

        def in_batches(layout: tuple[int, int]) -> PyTree:
            count, size = layout
            if count == 1:
                return jax.vmap(fn, in_axes=1)(u.T)
            padded = pad_rows(u, count * size)
            if self.is_blackbox:
                padded = padded.at[n:].set(jnp.nan)
            batches = jax.lax.map(jax.vmap(fn), padded.reshape(count, size, -1))
            return jax.tree.map(lambda leaf: leaf.reshape(count * size, *leaf.shape[2:])[:n], batches)

        widest = self.widest
        accelerator = self.batch_size or max(_BATCH_NUMBERS_LIMIT // widest, 1)
        cpu = self.batch_size or _cpu_batch(widest, u.size)
        return by_platform(in_batches, split_evenly(n, cpu), split_evenly(n, accelerator))


def _data_blur(target: Any, u: Points, log_target: Vector, log_weights: Vector) -> Any:
    """About how many nats the rounding of a target's data moves its log density at these weighted draws."""
    nudged = target.nudged()
    if nudged is None:
        return 0.0
    u, log_target, log_weights = (constant(rows[:_NUDGED_DRAWS]) for rows in (u, log_target, log_weights))
    return mean_change(log_weights, log_target, constant(nudged.values(u)))


def is_coarse(target: Any, u: Points, log_target: Vector, log_weights: Vector) -> Flag:
    """Whether the rounding of a target's values, or of its data, blurs its log density at these weighted draws."""
    rounding = target.value_spacing * mean_change(constant(log_weights), 0, constant(log_target))
    return (rounding > MAX_ROUNDING) | (_data_blur(target, u, log_target, log_weights) > MAX_DATA_BLUR)


def _keeping_integers(fn: Callable, like: PyTree) -> Callable:
    if all(jnp.issubdtype(np.result_type(leaf), jnp.floating) for leaf in jax.tree.leaves(like)):
        return fn

    def cast(leaf: Array, example: Any) -> Array:
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(example))
        if jnp.issubdtype(dtype, jnp.floating):
            return leaf
        return jnp.where(jnp.isnan(leaf), example, leaf).astype(dtype)  # padding must still be a valid index

    return lambda position, *args: fn(jax.tree.map(cast, position, like), *args)


def check_target(fn: Any, args: Any) -> None:
    if not callable(fn):
        raise TypeError(f"logdensity_fn must be a function of one position; got {type(fn).__name__}")
    if not isinstance(args, tuple | list) or is_array_like(args):
        raise TypeError(f"args must be a tuple, as in args=(data,); got {type(args).__name__}")


def _evaluate(u: Float[Array, "p"], fn: Callable, args: tuple, space: Space, has_aux: bool) -> tuple[Array, PyTree]:
    x, log_jacobian = space.forward(u)
    try:
        value = fn(space.layout.unflatten(x), *args)
    except (TypeError, ValueError, IndexError) as error:
        if any(isinstance(one, NOT_TRACEABLE) for one in (error, error.__cause__)) or "immutable" in str(error):
            raise TypeError(
                "JAX cannot trace logdensity_fn: it uses NumPy, SciPy or Python control flow on the position or on "
                "args. Write it with jax.numpy, or wrap it: mpmc_jax.blackbox(logdensity_fn)"
            ) from error
        shapes = space.layout.treedef.unflatten(space.layout.shapes)
        error.add_note(f"mpmc_jax called logdensity_fn with one position of shape {shapes}")
        raise
    value, aux = value_and_aux(value) if has_aux else (value, None)
    value = as_scalar(value).astype(u.dtype)
    return value + log_jacobian if is_traced(log_jacobian) else value, jax.tree.map(jnp.asarray, aux)


def _point_gradient(point: Program) -> Array:
    return jax.grad(lambda u: point(u)[0])(jnp.zeros_like(point.jaxpr.invars[-1].aval))


def _data_gradient(point: Program) -> Program:
    return eqx.filter_grad(lambda point: point(jnp.zeros_like(point.jaxpr.invars[-1].aval))[0])(point)


def _data_curvature(point: Program) -> Program:
    """A rule may call a function with a rule of its own, which only a second derivative shows."""
    return eqx.filter_jvp(_data_gradient, (point,), (eqx.filter(point, eqx.is_inexact_array),))[1]


def check_gradient(requested: bool | None, available: bool) -> None:
    if requested is not None and not isinstance(requested, bool | np.bool_):
        raise TypeError(f"gradient must be True, False or None; got {requested!r:.80}")
    if requested and not available:
        raise ValueError(
            "gradient=True, but JAX cannot differentiate logdensity_fn. Pass gradient=False or None or, if it can "
            "return its own gradient, wrap it: mpmc_jax.blackbox(logdensity_fn, with_gradient=True)"
        )


def as_scalar(value: Any) -> Array:
    if not eqx.is_array_like(value):
        hint = ". To return derived quantities too, pass has_aux=True to sample" if isinstance(value, tuple) else ""
        raise TypeError(f"logdensity_fn must return a scalar; got {type(value).__name__}{hint}")
    array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    if array.size != 1:
        raise ValueError(f"logdensity_fn must return a scalar for one position; got shape {array.shape}. Sum its terms")
    if jnp.iscomplexobj(array) or array.dtype == bool:
        raise TypeError(f"logdensity_fn must return a real number; got dtype {array.dtype}")
    return array.reshape(()) if array.ndim else array


def _cpu_batch(widest: int, held: int) -> int:
    """A batch that stays in the cache, as far as the points that are `held` do.

    Where none can, one whose arrays are too large for malloc's heap, which XLA's scratch arrays could fragment.
    """
    if widest < _CPU_UNCACHED_WIDTH:
        return max(max(_CPU_BATCH_NUMBERS, min(held, 4 * _CPU_BATCH_NUMBERS)) // widest, _CPU_MIN_BATCH)
    return max(_BATCH_NUMBERS_LIMIT // 2 // widest, 1)


def widest_of(program: Program) -> int:
    """The size of the largest array that a program makes from its last input, which is the point."""
    return max((math.prod(kind.shape) for kind in _intermediates(program.jaxpr)), default=1) or 1


def _intermediates(jaxpr: Any, varying: set[int] | None = None) -> Iterator[Any]:
    """The shape and dtype of each array that depends on the point, and so is made once for each draw."""
    varying = {id(jaxpr.invars[-1])} if varying is None else varying
    for equation in jaxpr.eqns:
        depends = [id(variable) in varying for variable in equation.invars]
        if not any(depends):
            continue
        varying.update(map(id, equation.outvars))
        yield from (variable.aval for variable in equation.outvars if hasattr(variable.aval, "shape"))
        for inner in inner_programs(equation):
            is_call = equation.primitive.name not in ("scan", "while") and len(inner.invars) == len(depends)
            inputs = {id(variable) for i, variable in enumerate(inner.invars) if not is_call or depends[i]}
            yield from _intermediates(inner, inputs)
