"""Refuse, before anything is compiled, a request whose arrays cannot fit."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def available_bytes() -> float:
    """The memory of one accelerator, or of this machine or container. Infinite where it cannot be found."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_bytes(needed: float, what: str, remedy: str) -> None:
    if needed > available_bytes():
        wanted, present = needed / 2**30, available_bytes() / 2**30
        raise ValueError(f"{what} would take {wanted:,.1f} GiB, and the device has {present:,.1f} GiB. {remedy}")


def require_memory(draws: int, p: int, dtype: Any, option: str) -> None:
    """Room for the draws, their weights and their log densities."""
    needed = draws * (p + 2) * np.dtype(dtype).itemsize
    require_bytes(needed, f"holding {draws:,} draws of {p} dimensions", f"Lower {option}")
