"""Dense elimination for compiled code, which calls SciPy's BLAS and LAPACK directly.

A matrix is held as its upper triangle, by rows. LAPACK sees the lower one, by columns.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import njit, types
from numba.extending import get_cython_function_address

from ..physics.geometry import Array

WIDTH = 32
"""The most pivots that are eliminated together."""


def _routine(library: str, name: str, arguments: int) -> Any:
    """A routine that is linked by name, since numba cannot cache code that holds an address."""
    add_symbol(f"rtepetsc_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"rtepetsc_{name}", types.void(*[types.voidptr] * arguments))


_gemm, _syrk, _trmm = _routine("blas", "dgemm", 13), _routine("blas", "dsyrk", 10), _routine("blas", "dtrmm", 11)
_potrf, _trtri = _routine("lapack", "dpotrf", 5), _routine("lapack", "dtrtri", 6)
_LETTERS = np.frombuffer(b"LNRT", dtype=np.uint8).copy()


@njit(cache=True)
def eliminate(matrix: Array, pivots: int) -> bool:
    """Turns the first rows into those of the Cholesky factor, and the rest into the Schur complement.

    Returns False if a pivot is not positive. Small diagonal blocks are inverted, because BLAS multiplies by a
    triangle over twice as fast as it solves with one.
    """
    size, inverse = len(matrix), np.empty(WIDTH * WIDTH)
    letters, signs, integers = _LETTERS.copy(), np.array([1.0, -1.0]), np.full(5, size, dtype=np.int32)
    low, no, right, turn = letters.ctypes, letters[1:].ctypes, letters[2:].ctypes, letters[3:].ctypes
    m, n, k, info, lead = integers.ctypes, integers[1:].ctypes, integers[2:].ctypes, integers[3:], integers[4:].ctypes
    plus, minus, flat = signs.ctypes, signs[1:].ctypes, matrix.reshape(-1)
    blocks = (pivots + WIDTH - 1) // WIDTH
    for block in range(blocks):
        start, stop = pivots * block // blocks, pivots * (block + 1) // blocks
        width, corner, earlier = stop - start, flat[start * size + start :], flat[start:].ctypes
        integers[0], integers[1], integers[2] = size - start, width, start
        if start:
            _gemm(no, turn, m, n, k, minus, earlier, lead, earlier, lead, plus, corner.ctypes, lead)
        _potrf(low, n, corner.ctypes, lead, info.ctypes)
        if info[0]:
            return False
        for i in range(width):
            for j in range(i, width):
                inverse[i * width + j] = corner[i * size + j]
        _trtri(low, no, n, inverse.ctypes, n, info.ctypes)
        integers[0] = size - stop
        _trmm(right, low, turn, no, m, n, plus, inverse.ctypes, n, corner[width:].ctypes, lead)
    integers[0], integers[2] = size - pivots, pivots
    _syrk(low, no, m, k, minus, flat[pivots:].ctypes, lead, plus, flat[pivots * size + pivots :].ctypes, lead)
    return True
