"""python -m rtepetsc.cli.warm_up: runs tiny cases of the usual kinds, so that their kernels are compiled and kept."""

import logging
from typing import Any

import rtepetsc as api

from ..runtime.startup import start_petsc, start_program


def tiny_case(dim: int, scattering: "api.Scattering | None") -> "api.Case":
    """A ball in a few cells, seen by the paper's rig or, given a scattering, by a panel."""

    def point(x1: float, y: float) -> tuple[float, ...]:
        return (x1, *[0.0] * (dim - 2), y)

    rig: dict[str, Any] = {"solver": api.Settings(diagnostics=False)}
    if scattering:
        rig["instrument"] = api.Instrument(panel=point(0, 2.2), pixels=(32, 12)[: dim - 1], pitch=(0.1, 0.2)[: dim - 1])
        rig["scattering"] = scattering
    cells, ball = (8, 4, 6) if dim == 3 else (8, 6), api.Ball(point(0.1, 1.5), 0.3, 2.0)
    return api.Case(cells=cells, domain=api.Domain(dim=dim), sources=api.Sources(count=9), absorption=ball, **rig)


if __name__ == "__main__":
    logging.getLogger("rtepetsc").disabled = True
    start_program()
    start_petsc(["-fit_tao_max_it", "10", "-snes_max_it", "3"])  # a few steps reach every kernel
    for dim in 2, 3:
        for scattering in None, api.Scattering(mu_s=0.0), api.Scattering(mu_s=1.0, model="physical"):
            api.run(tiny_case(dim, scattering))
