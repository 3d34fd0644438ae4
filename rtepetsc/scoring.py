"""Compares a result with the truth, once the reconstruction is over."""

from dataclasses import replace
from numbers import Real

import numpy as np
from mpi4py import MPI

from .errors import require
from .experiment.case import Case
from .experiment.fields import Field, cell_means
from .experiment.geometry import Array
from .result import Result


def score(result: Result, phantom: Case | Field | float) -> Result:
    """The result with the field mu_a_true, and with the errors and the contrast (6.50) in its summary. Collective.

    The phantom is the true mu_a as a function of points, such as a Letter, or a case whose absorption is that.
    """
    comm, fields, samples = result.comm, result.fields, 12 if result.grid.domain.dim == 2 else 4
    absorption = (phantom.absorption or 0.0) if isinstance(phantom, Case) else phantom
    require("mu_a" in fields, f"the result has no image, mu_a, to score; it has {', '.join(fields) or 'no fields'}")
    require(
        callable(absorption) or isinstance(absorption, Real),
        f"the phantom must be a case, a function of points or a number, not {type(phantom).__name__}; "
        "rtepetsc.ArrayField makes such a function of an array",
    )
    truth = cell_means(absorption, result.grid, result.box, samples)

    def rms(values: Array) -> float:
        return float(np.sqrt(comm.allreduce(np.sum(values**2)) / np.prod(result.grid.cells)))

    def largest(values: Array) -> float:
        return float(comm.allreduce(values.max(initial=-np.inf), MPI.MAX))

    size, error = rms(truth), fields["mu_a"] - truth
    errors = {"relative_l2": rms(error) / size if size else None, "rms": rms(error), "max": largest(abs(error))}
    if size and "mu_a_convexification" in fields:
        errors["relative_l2_convexification"] = rms(fields["mu_a_convexification"] - truth) / size
    mu_s = comm.allreduce(np.sum(fields.get("a", fields["mu_a"]) - fields["mu_a"])) / np.prod(result.grid.cells)
    found, true = (1 + largest(values) / mu_s if mu_s > 1e-12 else None for values in (fields["mu_a"], truth))
    summary = result.summary | {"errors": errors, "contrast": found, "true_contrast": true}
    return replace(result, fields=fields | {"mu_a_true": truth}, summary=summary)
