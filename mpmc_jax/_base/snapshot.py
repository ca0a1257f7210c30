"""Everything that a plain function can read, so that a call need not trace it again if none of that has changed.

The walk follows a function's code to the globals, closure and defaults that it names, and so on through the functions
and containers that it finds there. It gives up at anything whose behaviour it cannot be sure of, such as an instance
of a class, an import or a random generator. Such a function is simply traced on every call.
"""

import builtins
import dis
import functools
import sys
import types
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.extend.core
import numpy as np

from .compiled import split_inputs
from .devices import is_staged
from .program import Same

T = TypeVar("T")

_CONSTANTS = (type(None), bool, int, str, bytes, range, type(Ellipsis))
_BUILTINS = {
    *("abs", "all", "any", "bool", "complex", "dict", "divmod", "enumerate", "float", "int", "len", "list", "map"),
    *("max", "min", "pow", "range", "reversed", "round", "slice", "sorted", "sum", "tuple", "zip"),
    *("AssertionError", "TypeError", "ValueError"),
}
# Modules whose functions read nothing but their arguments, apart from those that read files.
_PURE_MODULES = ("math", "jax.numpy", "jax.scipy", "jax.nn", "jax.lax", "jax.random", "jax.tree", "jax.ops")
_FILE_READERS = {"load", "fromfile"}
_PURE_TOOLS = {jax.vmap, jax.jit, jax.grad, jax.value_and_grad, jax.checkpoint, functools.partial, functools.reduce}
_JITTED = type(jax.jit(abs))

_LOADS = {"LOAD_GLOBAL", "LOAD_DEREF"}
_ATTRIBUTES = {"LOAD_ATTR", "LOAD_METHOD"}
_HARMLESS = {"MAKE_CELL", "LOAD_CLOSURE", "STORE_DEREF"}  # the other instructions that name something
_REVEALING = ("_", "gi_", "cr_", "ag_", "tb_", "base")  # prefixes of the names that lead to other objects' insides
_MOST_VALUES = 1000  # beyond which the walk would take as long as tracing

# The settings of JAX that can change what a trace computes, or whether it raises.
_SETTINGS = (
    jax.enable_x64,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.default_device,
)


class Latest(Generic[T]):
    """The last program that was prepared, for as long as nothing that it was prepared from has changed."""

    def __init__(self) -> None:
        self._held: tuple[Any, Callable[[list], T]] | None = None

    def __reduce__(self) -> tuple:
        return type(self), ()

    def call(self, sources: Any, inputs: tuple, prepare: Callable[[], Callable[[list], T]], others: Any = None) -> T:
        """`prepare()(arrays)`, for the arrays in `inputs` as `split_inputs` gives them.

        `prepare` may depend on the user's functions and data in `sources`, on the types of the inputs, and on `others`.
        """
        static, arrays = split_inputs(inputs)
        seen = None if any(isinstance(array, jax.core.Tracer) for array in arrays) else snapshot(sources)
        if seen is None:
            return prepare()(arrays)
        key = seen, static, list(map(_type_and_place, arrays)), others, _context()
        held = self._held
        if held is None or held[0] != key:
            held = key, prepare()
            self._held = None if is_staged() else held
        return held[1](arrays)


def _type_and_place(array: Any) -> tuple | None:
    if array is None:
        return None
    return array.shape, array.dtype, getattr(array, "committed", False) and array.sharding


def _context() -> tuple:
    settings = [setting.value for setting in _SETTINGS]
    return *settings, jax.sharding.get_abstract_mesh(), jax.extend.core.get_opaque_trace_state()


def snapshot(value: Any) -> list | None:
    """A list that is equal to an earlier one only if the value would behave the same. None if that cannot be told."""
    walk = _Walk()
    try:
        walk.add(value)
    except (_Opaque, RecursionError):
        return None
    return walk.seen


class _Opaque(Exception):
    pass


class _Walk:
    def __init__(self) -> None:
        self.seen: list = []
        self._functions: dict[int, int] = {}  # each one's number, for those that call themselves

    def add(self, value: Any) -> None:
        kind = type(value)
        if len(self.seen) > _MOST_VALUES:
            raise _Opaque
        self.seen.append(kind)
        if kind in _CONSTANTS or isinstance(value, np.dtype):
            self.seen.append(value)
        elif kind is float or kind is complex:
            self.seen.append(repr(value))  # NaN then equals itself, and −0.0 differs from 0.0
        elif kind is tuple or kind is list:
            self.seen.append(len(value))
            for item in value:
                self.add(item)
        elif kind is dict:
            self.add([*value, *value.values()])
        elif (kind is np.ndarray or isinstance(value, np.number | np.bool_)) and not value.dtype.hasobject:
            self.seen.append((value.dtype, value.shape, value.tobytes()))
        elif _is_pure(value) or (isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)):
            self.seen.append(Same(value))
        elif kind is types.FunctionType:
            self._add_function(value)
        elif kind is functools.partial:
            self.add((value.func, value.args, value.keywords, vars(value)))
        elif kind is _JITTED:
            self.seen.append(Same(value))
            self.add(value.__wrapped__)
        else:
            raise _Opaque

    def _add_function(self, fn: types.FunctionType) -> None:
        if id(fn) in self._functions:
            self.seen.append(self._functions[id(fn)])
            return
        self._functions[id(fn)] = len(self._functions)
        code = fn.__code__
        reads = _reads(Same(code))
        if reads is None:
            raise _Opaque
        self.seen.append(Same(code))
        if fn.__defaults__ or fn.__kwdefaults__ or vars(fn):
            self.add((fn.__defaults__, fn.__kwdefaults__, vars(fn)))
        for is_global, name, attributes in reads:
            if is_global:
                self._add_attribute(_global(fn, name), attributes)
            elif name in code.co_freevars:
                self._add_attribute(_contents(fn, name), attributes)

    def _add_attribute(self, value: Any, attributes: tuple[str, ...]) -> None:
        """Of a module, only what is named counts. Of any other value, the whole."""
        for name in attributes:
            if not isinstance(value, types.ModuleType):
                break
            if name not in vars(value):
                raise _Opaque
            value = vars(value)[name]
        self.add(value)


def _global(fn: types.FunctionType, name: str) -> Any:
    if name in fn.__globals__:
        return fn.__globals__[name]
    if name not in _BUILTINS:
        raise _Opaque
    return getattr(builtins, name)


def _contents(fn: types.FunctionType, name: str) -> Any:
    try:
        return (fn.__closure__ or ())[fn.__code__.co_freevars.index(name)].cell_contents
    except ValueError:  # the variable has no value yet
        raise _Opaque from None


def _is_pure(value: Any) -> bool:
    return id(value) in _pure_functions(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _pure_functions(num_modules: int) -> dict[int, Any]:
    """By their addresses. They are listed again once more modules have been imported."""
    pure = [module for name, module in list(sys.modules.items()) if name.startswith(_PURE_MODULES)]
    pure = [module for module in pure if module.__name__ == "math" or module.__name__.startswith("jax.")]
    members = [value for module in pure for name, value in vars(module).items() if name not in _FILE_READERS]
    # A function that a user has put in one of those modules is still the user's.
    members = [value for value in members if callable(value) and not _is_foreign(value)]
    ufuncs = [value for value in vars(np).values() if isinstance(value, np.ufunc)]
    others = [*np.sctypeDict.values(), *_PURE_TOOLS, *(getattr(builtins, name) for name in _BUILTINS)]
    return {id(fn): fn for fn in (*members, *ufuncs, *others)}


def _is_foreign(fn: Callable) -> bool:
    home = getattr(fn, "__module__", None) or type(fn).__module__
    return home.partition(".")[0] not in ("jax", "math")


@functools.lru_cache(maxsize=1024)
def _reads(code: Same) -> tuple[tuple[bool, str, tuple[str, ...]], ...] | None:
    """Each variable that some code reads from outside: whether it is global, its name, and the attributes taken.

    None if the code imports, assigns to a global or an attribute, defines a class, or looks at private attributes.
    """
    reads: list[tuple[bool, str, tuple[str, ...]]] = []
    is_chained = False
    for instruction in dis.get_instructions(code.value):
        operation, name = instruction.opname, instruction.argval
        if operation == "EXTENDED_ARG":
            continue
        if operation in _LOADS:
            reads.append((operation == "LOAD_GLOBAL", name, ()))
        elif operation in _ATTRIBUTES:
            if name.startswith(_REVEALING):
                return None
            if is_chained:
                is_global, variable, attributes = reads[-1]
                reads[-1] = is_global, variable, (*attributes, name)
        elif instruction.opcode in (*dis.hasname, *dis.hasfree) and operation not in _HARMLESS:
            return None
        is_chained = operation in _LOADS or (is_chained and operation in _ATTRIBUTES)
    for constant in code.value.co_consts:
        inner = _reads(Same(constant)) if isinstance(constant, types.CodeType) else ()
        if inner is None:
            return None
        reads.extend(inner)
    return tuple(dict.fromkeys(reads))
