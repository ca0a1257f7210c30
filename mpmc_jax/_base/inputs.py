"""Turn what people pass into clean arrays, or say what is wrong with it."""

import collections
import contextlib
import numbers
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def is_traced(tree: PyTree) -> bool:
    """Whether values are unknown, so that only shapes can be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_key(key: Any) -> PRNGKeyArray:
    """One typed key, from a key of either style or an integer seed."""
    return as_keys(key, "key", ndim=0)


def as_keys(keys: Any, name: str, ndim: int) -> PRNGKeyArray:
    expected = "one JAX key or an integer seed" if ndim == 0 else "a vector of JAX keys, as from jax.random.split"
    if isinstance(keys, numbers.Integral) and not isinstance(keys, bool) and ndim == 0:
        if not -(2**63) <= int(keys) < 2**63:
            raise ValueError(f"{name} must fit in 64 bits if it is a seed; got {keys}")
        return jax.random.key(int(keys))
    try:
        array = jnp.stack(keys) if isinstance(keys, list | tuple) and keys else keys
        array = array if isinstance(array, jax.Array) else jnp.asarray(array)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"{name} must be {expected}; got {type(keys).__name__}") from None
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        if array.ndim == ndim:
            return array
    elif array.dtype == np.uint32 and array.shape[-1:] == (2,):  # old-style keys, and never a pair of seeds
        if array.ndim == ndim + 1:
            return jax.random.wrap_key_data(array, impl="threefry2x32")
    elif jnp.issubdtype(array.dtype, jnp.integer) and array.ndim == ndim:
        return jax.vmap(jax.random.key)(array) if ndim else jax.random.key(array)
    raise TypeError(f"{name} must be {expected}; got shape {array.shape} and dtype {array.dtype}")


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A Python int. A float such as 1e6 is accepted when it is whole."""
    if is_traced(value):
        raise TypeError(f"{name} sets an array size, so it must be a Python integer; got a traced value")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not float(number).is_integer():
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}")
    return int(float(number))


def check_range(value: Any, name: str, low: float, high: float) -> None:
    """Require one number in [low, high)."""
    is_scalar_array = isinstance(value, np.ndarray | jax.Array) and value.ndim == 0
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_scalar_array):
        raise TypeError(f"{name} must be one number; got {value!r}")
    if not is_traced(value) and not low <= value < high:
        raise ValueError(f"{name} must be at least {low} and below {high}; got {value}")


def as_flag(value: Any, name: str) -> bool:
    if is_traced(value) or np.ndim(value) != 0 or value not in (True, False):
        raise TypeError(f"{name} must be True or False; got {value!r:.80}")
    return bool(value)


def as_array(value: Any, name: str) -> Array:
    """A real JAX array. Known values stay known under jit, so that they can still be checked."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} must have no masked entries, since JAX ignores masks; got {np.ma.count_masked(value)}"
        )
    try:
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(value if isinstance(value, jax.Array) or is_traced(value) else _numeric(value))
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be a number or an array of numbers; got {value!r:.80}") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real; got dtype {array.dtype}")
    return array


def _numeric(value: Any) -> Any:
    if isinstance(value, int | float):
        return value
    array = np.array(value)  # a copy, so that JAX can neither remember an old edit nor read a later one
    if array.dtype == object and value is not None:  # pandas' nullable columns
        return array.astype(float)
    if array.dtype.kind in "iu" and array.size and np.abs(array).max() > np.iinfo(jnp.result_type(int)).max:
        return array.astype(float)  # JAX would wrap them round
    return array


def float_dtype(*values: Any) -> np.dtype:
    """The precision that the inputs ask for. Python numbers, lists and integers ask for none."""
    asked = [v.dtype for v in values if isinstance(getattr(v, "dtype", None), np.dtype)]
    floats = [dtype for dtype in asked if jnp.issubdtype(dtype, jnp.floating)]
    if not floats:
        return jnp.result_type(float)
    is_double = any(dtype.itemsize > 4 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)


def count_dtype(most: int) -> np.dtype:
    """An integer, unless the count could overflow JAX's 32-bit default."""
    largest = jnp.iinfo(jnp.result_type(int)).max
    return jnp.result_type(int if most <= largest else float)


def as_floats(dtype: np.dtype, **named: Any) -> list[Array]:
    with jax.ensure_compile_time_eval():
        return [as_array(value, name).astype(dtype) for name, value in named.items()]


def is_array_like(value: Any) -> bool:
    """True for arrays, pandas objects, and nested lists of plain numbers; tuples and dicts are containers."""
    if isinstance(value, list):
        if not value or not all(isinstance(item, numbers.Real | np.bool_) or _is_row(item) for item in value):
            return False
        return len({np.shape(item) for item in value}) == 1
    return hasattr(type(value), "__array__") or isinstance(value, jax.Array | range)


def _is_row(value: Any) -> bool:
    return isinstance(value, list) and is_array_like(value)


def is_numeric_array(value: Any) -> bool:
    return isinstance(value, jax.Array) or (eqx.is_array(value) and value.dtype.kind not in "OUSMm")


def as_args(args: Any) -> tuple:
    """Numbers and arrays of them become JAX arrays, which are traced. Ints, bools and other objects stay static."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, float) or is_array_like(leaf):
            with contextlib.suppress(TypeError):  # it holds something other than real numbers
                return as_array(leaf, "each array in args")
        return leaf

    return jax.tree.map(convert, tuple(args), is_leaf=is_array_like)


def readings_of(args: Any) -> Iterator[tuple]:
    """What a function might expect of a data frame or the like in `args`: one array, its columns, or itself."""

    def with_tables(read: Callable[[Any], Any]) -> tuple:
        def convert(leaf: Any) -> Any:
            return read(leaf) if is_table(leaf) else as_args([leaf])[0]

        return jax.tree.map(convert, tuple(args), is_leaf=is_array_like)

    def is_table(leaf: Any) -> bool:
        return is_array_like(leaf) and not isinstance(leaf, jax.Array | np.ndarray | np.generic | list | range)

    def columns(table: Any) -> Any:
        named = [(name, table[name]) for name in getattr(table, "columns", ())]
        return as_args([collections.OrderedDict(named) if named else table])[0]

    yield as_args(args)
    if any(map(is_table, jax.tree.leaves(tuple(args), is_leaf=is_array_like))):
        yield with_tables(columns)
        yield with_tables(lambda table: table)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """From the user's own line, however deep in the package this is. Equinox wraps the methods of a result."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("mpmc_jax", "equinox"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def value_and_aux(returned: Any) -> tuple[Any, PyTree]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"with has_aux=True, logdensity_fn must return (value, aux); got {type(returned).__name__}")
    value, aux = returned
    return value, aux
