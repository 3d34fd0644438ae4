"""python -m rtepetsc.cli.warm_up: runs tiny cases of the usual kinds, so that their kernels are compiled and kept."""

import logging
from dataclasses import replace
from typing import Any

import rtepetsc as api

from ..runtime.startup import start_petsc, start_program


def tiny_case(dim: int, scattering: "api.Scattering | None", lanes: int = 16) -> "api.Case":
    """A ball in a few cells, seen by the paper's rig or, given a scattering, by a panel, in so many lanes."""

    def point(x1: float, y: float) -> tuple[float, ...]:
        return (x1, *[0.0] * (dim - 2), y)

    rig: dict[str, Any] = {"solver": api.Settings(diagnostics=False)}
    if scattering:
        pixels, pitch = (32, lanes), (0.1, 2.4 / lanes)
        rig["instrument"] = api.Instrument(panel=point(0, 2.2), pixels=pixels[: dim - 1], pitch=pitch[: dim - 1])
        rig["scattering"] = scattering
    cells, ball = (8, {4: 13, 8: 4, 16: 6}[lanes], 6) if dim == 3 else (8, 6), api.Ball(point(0.1, 1.5), 0.3, 2.0)
    return api.Case(cells=cells, domain=api.Domain(dim=dim), sources=api.Sources(count=lanes), absorption=ball, **rig)


if __name__ == "__main__":
    logging.getLogger("rtepetsc").disabled = True
    start_program()
    start_petsc(["-fit_tao_max_it", "10", "-snes_max_it", "3"])  # a few steps reach every kernel
    for dim, lanes in (2, 16), (3, 16), (3, 8), (3, 4):
        for scattering in None, api.Scattering(mu_s=0.0), api.Scattering(mu_s=1.0, model="physical"):
            api.run(tiny_case(dim, scattering, lanes))
    for layers, tilt in (4, 0), (8, 5), (16, 0), (4, 60):
        orbit = api.Instrument(orbit="parallel", pixels=(12, 16), pitch=0.1, shots=8, tilt=tilt)
        api.run(replace(tiny_case(3, api.Scattering(mu_s=0.0)), cells=(6, layers, 6), instrument=orbit))
    orbit = api.Instrument(orbit="parallel", pixels=(16,), pitch=0.1, shots=8)
    api.run(replace(tiny_case(2, api.Scattering(mu_s=0.0)), instrument=orbit))
    api.run(replace(tiny_case(2, None), instrument=api.Instrument(turns=(0, 90))))
    api.run(replace(tiny_case(2, None), solver=api.Settings(materials=1, shape_starts=1, diagnostics=False)))
