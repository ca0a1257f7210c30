"""Refuse, before anything is compiled, a request whose arrays cannot fit."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

_CGROUPS = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}
_OWN_CGROUPS = "/proc/self/cgroup"


def available_bytes() -> float:
    """The memory of one accelerator, or what this machine, its cgroups and `ulimit -v` leave the process."""
    return _fixed_limit() if jax.default_backend() != "cpu" else min(_fixed_limit(), _address_space_left())


@functools.cache
def _fixed_limit() -> float:
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or _host_limit()


def _host_limit() -> float:
    """Infinite where it cannot be found."""
    limits = [math.inf]
    groups = dict.fromkeys(_CGROUPS, "/")
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        lines = Path(_OWN_CGROUPS).read_text().splitlines()  # each is number:controller:path
        groups |= dict(line.split(":", 2)[1:] for line in lines)
    for controller, (root, name) in _CGROUPS.items():
        own = Path(groups[controller].lstrip("/"))
        for group in (own, *own.parents):  # a scheduler often sets the limit on a parent
            with contextlib.suppress(ValueError, OSError):
                limits.append(int(Path(root, group, name).read_text()))
    return min(limits)


def _address_space_left() -> float:
    with contextlib.suppress(ImportError, OSError):
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            pages_used = int(Path("/proc/self/statm").read_text().split()[0])
            return limit - pages_used * resource.getpagesize()
    return math.inf


def require_bytes(needed: float, what: str, remedy: str) -> None:
    _require(needed, available_bytes(), "the device", what, remedy)


def require_host_bytes(needed: float, what: str, remedy: str) -> None:
    _require(needed, min(_host_limit(), _address_space_left()), "this machine", what, remedy)


def _require(needed: float, present: float, holder: str, what: str, remedy: str) -> None:
    if needed > present:
        raise ValueError(
            f"{what} would take {needed / 2**30:,.1f} GiB, and {holder} has {present / 2**30:,.1f} GiB. {remedy}"
        )


def require_memory(draws: int, p: int, dtype: Any, option: str) -> None:
    """Room for the draws, their weights and their log densities."""
    needed = draws * (p + 2) * np.dtype(dtype).itemsize
    require_bytes(needed, f"holding {draws:,} draws of {p} dimensions", f"Lower {option}")
