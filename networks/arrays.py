"""Names for the arrays that everything passes around, and the ways to speed up work on them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])
index: Any = np.uint64  # unsigned, it needs no check for counting from the end, so loops vectorise

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True}
_REMEMBERED = 16  # a few sets of sensors for each quantity


def kernel(function: Function) -> Function:
    """Compile with numba, cached on disk: beside the source, else in the user's cache folder, else not at all."""
    import numba

    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no writable folder for the cache
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A part of a kernel that is compiled only within it.

    Numba optimises a called kernel once alone and again within its caller. The process that compiled them runs the
    one and later processes the other, and they may round differently, which shows in single precision.
    """
    import numba

    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def remembering(function: Function) -> Function:
    """Keep the latest results of a function of plain values and flat arrays. Nobody may change the results.

    Fixed sensors report the same places interval after interval, so what follows from places is worked out once.
    An array is known by its bytes alone, so each argument must keep to one type.
    """
    results: dict[tuple[Any, ...], Any] = {}
    array = np.ndarray  # a look-up in NumPy's module is slow

    def recall(*given: Any) -> Any:
        key = tuple([each.tobytes() if type(each) is array else each for each in given])
        if (result := results.get(key)) is None:
            if len(results) >= _REMEMBERED:
                results.clear()
            result = results[key] = function(*given)
        return result

    return cast(Function, recall)
