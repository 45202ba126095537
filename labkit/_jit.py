"""The one way labkit compiles a time-stepping loop."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numba
import numpy as np

from labkit._typing import Array


def jit[Function: Callable[..., Any]](function: Function, **extra: Any) -> Function:
    """Compile on first call, cache on disk and release the GIL. Division by zero gives inf or NaN."""
    # Reordering sums lets loops vectorise; the flags that assume finite values would hide a divergence.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    try:
        compiled = numba.njit(cache=True, **options, **extra)(function)
    except RuntimeError:  # no folder that the cache could be written to
        return cast(Function, numba.njit(**options, **extra)(function))
    with suppress(AttributeError):  # numba's cache is private, and is absent if compilation is switched off
        index = compiled._cache._cache_file
        index._load_index = partial(_unless_stale, index._load_index)
    return cast(Function, compiled)


def inner[Function: Callable[..., Any]](function: Function, **extra: Any) -> Function:
    """`jit` for a small function of an inner loop that makes no array, so need not count references."""
    return jit(function, _nrt=False, **extra)


def _unless_stale(load_index: Callable[[], dict[Any, Any]]) -> dict[Any, Any]:
    """numba unpickles an index before it checks its date, so an old one can name a class that is gone."""
    try:
        return load_index()
    except AttributeError, ImportError, EOFError, pickle.UnpicklingError:
        return {}


def plain(array: Array) -> Array:
    """Writable doubles in C order: one memory layout means one compilation."""
    array = np.asarray(array)
    if array.flags.carray and array.dtype == np.float64:
        return array
    return np.array(array, np.float64, order="C")
