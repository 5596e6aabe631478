"""Three inner loops in C: Steim decoding, the resampling filter and the FFT.

pip compiles `kernels.c` where it finds a compiler for x86-64. Without the library, or on a
processor without AVX2, libmseed, BLAS and SciPy give the same results to rounding, more slowly.
"""

import ctypes
import functools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from noisecloud.kernels.build import library_path

log = logging.getLogger(__name__)

_CACHE_LINE = 64


@functools.cache
def _library() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(library_path()))
    except OSError as error:
        log.debug("working without the compiled kernels: %s", error)
        return None
    return library if library.supported() else None


def kernel(name: str) -> Callable[..., int] | None:
    """Return a function of `kernels.c`, or None if there is no library.

    It takes integers and arrays, and releases the GIL. The caller answers for the arrays' types
    and layout, since only their addresses are passed.
    """
    if (library := _library()) is None:
        return None
    function = getattr(library, name)
    function.restype = ctypes.c_int64
    return lambda *arguments: function(*map(_to_c, arguments))


def _to_c(value: Any) -> Any:
    is_array = isinstance(value, np.ndarray)
    return ctypes.c_void_p(value.ctypes.data) if is_array else ctypes.c_int64(value)


def aligned(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return an empty array that starts on a cache line, so that no vector straddles two."""
    length = size * np.dtype(dtype).itemsize
    room = np.empty(length + _CACHE_LINE, np.uint8)
    return room[-room.ctypes.data % _CACHE_LINE :][:length].view(dtype)
