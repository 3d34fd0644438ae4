"""An upper bound on the eigenvalues of a symmetric operator, from Lanczos steps (Hochstenbach, 2013)."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.optimize import brentq

from ..experiment.geometry import Array

RISK = 0.05
"""The chance, for the worst spectrum, that a random start holds too little of the leading eigenvector."""


def eigenvalue_bound(
    product: Callable[[Array], Array], signs: Array, total: Callable[[Array], float], slack: float
) -> float:
    """For a positive semi-definite operator, given random signs and a function that sums such an array.

    The steps end when the bound is within the factor `slack` of an eigenvalue.

    The k-th Lanczos vector is p(A) v and has length 1, where p's roots are the Ritz values. So if v holds a part d of
    the leading eigenvector, then p(largest) <= 1 / d. Of n random signs, d exceeds RISK sqrt(pi / 2n).
    """
    count = total(signs * signs)
    vector, previous, diagonal, beside = signs / np.float32(np.sqrt(count)), 0 * signs, [], [0.0]

    def excess(t: float) -> float:
        """ln(d p(t))."""
        return float(np.log((t - ritz) / beside[1:]).sum() + np.log(RISK * np.sqrt(np.pi / 2 / count)))

    while True:
        ahead = product(vector) - np.float32(beside[-1]) * previous
        diagonal.append(total(ahead * vector))
        ahead -= np.float32(diagonal[-1]) * vector
        beside.append(np.sqrt(total(ahead**2)))
        if not np.isfinite(beside[-1]):
            return np.nan
        ritz = eigvalsh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
        least, most = 1.001 * ritz[-1], slack * ritz[-1]
        if beside[-1] <= 1e-6 * ritz[-1] or ritz[-1] <= 0 or excess(least) > 0:
            return float(least)
        if excess(most) > 0:
            return float(brentq(excess, least, most, xtol=1e-7 * least))
        vector, previous = ahead / np.float32(beside[-1]), vector
