"""Compares a result with the truth, once the reconstruction is over."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from .experiment.case import Case
from .experiment.fields import cell_means
from .experiment.geometry import Array
from .result import Result


def scored(result: Result, case: Case) -> Result:
    """The result with the field mu_a_true, and with the errors and the contrast (6.50) in its summary."""
    comm, fields, samples = result.comm, result.fields, 12 if case.domain.dim == 2 else 4
    truth = cell_means(0.0 if case.absorption is None else case.absorption, result.grid, result.box, samples)

    def rms(values: Array) -> float:
        return float(np.sqrt(comm.allreduce(np.sum(values**2)) / np.prod(result.grid.cells)))

    def largest(values: Array) -> float:
        return float(comm.allreduce(values.max(initial=-np.inf), MPI.MAX))

    size, error = rms(truth), fields["mu_a"] - truth
    errors = {"relative_l2": rms(error) / size if size else None, "rms": rms(error), "max": largest(abs(error))}
    if size and "mu_a_convexification" in fields:
        errors["relative_l2_convexification"] = rms(fields["mu_a_convexification"] - truth) / size
    mu_s = comm.allreduce(np.sum(fields["a"] - fields["mu_a"])) / np.prod(result.grid.cells)
    found, true = (1 + largest(values) / mu_s if mu_s > 1e-12 else None for values in (fields["mu_a"], truth))
    summary = result.summary | {"errors": errors, "contrast": found, "true_contrast": true}
    return replace(result, fields=fields | {"mu_a_true": truth}, summary=summary)
