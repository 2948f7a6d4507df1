"""Array types, small numerical helpers, and the one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from leakflow.tasks.hydraulics.kernel_cache import key_by_content

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

SD_PER_MAD = (
    1.4826  # a normal distribution's standard deviation, over its median absolute deviation
)

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])
_cached: list[Any] = []


def compiled(kernel: _Kernel) -> _Kernel:
    """Compile with Numba, keeping the machine code on disk where some folder is writable."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        cached = numba.njit(cache=True, **options)(kernel)
        key_by_content(cached)
    except (RuntimeError, AttributeError):  # no such folder, or a Numba with another kind of cache
        return cast(_Kernel, numba.njit(**options)(kernel))
    _cached.append(cached)
    return cast(_Kernel, cached)


def has_added_to_cache() -> bool:
    """Whether this process has compiled a kernel that it did not find on disk."""
    return any(kernel.stats.cache_misses for kernel in _cached)


def quick_median(values: Floats) -> float:
    """Return the median of some finite values, without the cost of NumPy's search for NaN."""
    middle = len(values) // 2
    parted = np.partition(values, middle)
    return float(
        parted[middle] if len(values) % 2 else (parted[:middle].max() + parted[middle]) / 2
    )


def for_kernel(values: Any) -> Floats:
    """Return a writable, contiguous float array: any other layout is compiled afresh."""
    array: Floats = np.asarray(values, np.float64, "C")
    return array if array.flags.writeable else array.copy()
