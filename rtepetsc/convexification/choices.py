"""Fills in the settings that the user left open, from the geometry and the data alone, and records why."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import require
from ..experiment.case import Case
from ..experiment.fan import Fan, Slices
from ..experiment.medium import Medium
from ..experiment.quadrature import trapezoid
from ..measurement.noise_levels import gain_noise, white_noise
from ..measurement.readings import Readings
from .basis import Basis
from .control import Control
from .recipe import Recipe

PRESETS: dict[str, dict[str, Any]] = {
    "default": dict(nonnegative=True, carleman=2.0, smoothing=1e-6, scheme="box", optimizer="gauss-newton", target=0.0),
    "paper": dict(
        nonnegative=False, modes=3, carleman=5.0, smoothing=0.0, variation=0.0, stiffness="exact", scheme="central",
        optimizer="quasi-newton", target=1e-2, second_stage="never",
    ),
}  # fmt: skip
ITERATIONS = {"gauss-newton": 100, "newton": 200, "quasi-newton": 5000, "descent": 5000}
FIT_CELLS = 128 * 128
"""The largest plane on which the second stage runs unasked."""
CEILING = 50.0
"""In the darkest shadow the scattering term nears the attenuation, which cannot be imaged past this optical depth."""
FAINTEST = 0.05
"""The least signal, as a change in ln u, that the weights are scaled to."""


class Choices:
    """`self[name]` is a setting's value, and `reasons` says where each came from.

    The geometry alone fixes those that set the size of the problem. `weigh` and `recipe` then take in the data.
    """

    def __init__(self, case: Case) -> None:
        self.case, self.medium = case, Medium(case.domain, case.sources, case.scattering)
        self.values, self.reasons = case.solver.given(), dict.fromkeys(case.solver.given(), "given")
        self.paper = self["preset"] == "paper"
        for name, value in PRESETS[self["preset"]].items():
            self.choose(name, value, "preset")
        self.choose("max_iterations", ITERATIONS[self["optimizer"]], "preset")
        self.choose("tolerance", 2e-3 if self["optimizer"] == "gauss-newton" else 1e-4, "preset")
        flat, (nx, *_, ny) = case.domain.dim == 2, case.cells
        parallel = self["scheme"] == "central" and not flat
        self.fan = (Slices if parallel else Fan).through(case.grid)
        self.relative = not (self.paper or parallel)
        if parallel:
            self.choose("second_stage", "never", "it needs the box scheme in 3-D")
            require(self["second_stage"] == "never", 'in 3-D, solver.second_stage needs scheme = "box"')
            self.values["diagnostics"] = False
        if nx * ny > FIT_CELLS:
            self.choose("second_stage", "never", f"a plane has over {FIT_CELLS} cells")
        self.choose("second_stage", "auto", "preset")
        widest = {4: 50, 2: 100} if flat else {4: 25, 2: 64}
        cuts = max((cuts for cuts, cells in widest.items() if nx <= cells), default=1)
        self.choose("fit_cuts", cuts, f"the most that are worth their time at {nx} cells across")

    def __getitem__(self, name: str) -> Any:
        return self.values.get(name)

    def choose(self, name: str, value: object, reason: str) -> None:
        if name not in self.values:
            self.values[name], self.reasons[name] = value, reason

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0 if self["nonnegative"] else -np.inf, self["upper_bound"] or np.inf

    def most_modes(self, sources: int) -> int:
        """The given N, or enough for the aperture: a wider one sweeps more of a shadow past each detector."""
        wanted = round(6 * self.medium.aperture) + (6 if self.case.domain.dim == 2 else 4)
        return self["modes"] or max(2, min(wanted, sources // 2))

    def weigh(self, readings: Readings) -> None:
        """Estimates the noise, and chooses N."""
        sources, relative = readings.sources, readings.log_reference is not None
        require(self.relative or not relative, "a reference measurement needs the default preset and scheme")
        require((self["modes"] or 0) <= len(sources), f"solver.modes is more than the {len(sources)} sources")
        raw = readings.log_radiance - (0.0 if readings.log_reference is None else readings.log_reference)
        w = readings.interpolate(raw, readings.points)
        self.choose("white_noise", white_noise(sources, raw), "estimated from differences along the sources")
        gain = gain_noise(self.case.domain, readings.points, w, self["white_noise"])
        self.choose("gain_noise", gain, "estimated from differences between neighbouring detectors")
        top = w[readings.points[:, -1] == self.case.domain.y[1]]

        def left_over(modes: int) -> float:
            basis = Basis(self.medium.d, modes)
            rest = top - top @ basis.projection(*trapezoid(sources)) @ basis(sources).T
            return float(np.sqrt(np.mean(rest**2) * len(sources) / max(len(sources) - modes, 1)))

        most = self.most_modes(len(sources))
        for modes in range(max(min(6, most), most - 4), most):
            if left_over(modes) <= 1.02 * self["white_noise"]:
                self.choose("modes", modes, "more would fit only noise")
        self.choose("modes", most, f"for {len(sources)} sources over {np.degrees(self.medium.aperture):.0f} degrees")
        self.unexplained = max(left_over(self["modes"]), self["white_noise"])
        self._per_mode = 4 * self["modes"] / len(sources)

    def outline(self, modes: int) -> Recipe:
        """The recipe without the weights that depend on the data."""
        priors = self["nonnegative"] or self["upper_bound"] or self["clear"] or self["variation"]
        return Recipe(
            modes=modes,
            carleman=self["carleman"],
            scheme=self["scheme"],
            quadrature="trapezoid" if self.paper else "gauss",
            background=self.relative,
            balanced=not self.paper,
            ceiling=1e100 if self.paper else max(CEILING, 3 * self.medium.rate * self.case.domain.depth),
            tie=10.0 if priors or not self.paper else 0.0,
            smoothing=self["smoothing"],
            image_smoothing=self["smoothing"] / 40,
            wall=0.3,
            lower=self.bounds[0],
            upper=self.bounds[1],
            clear=self["clear"],
        )

    def recipe(self, signal: float) -> Recipe:
        """The weights, given the typical change in ln u that the absorber makes.

        The truncation error of the system inside the prism grows with that signal, and the priors keep in step
        with it. The data pull on the boundary values in inverse proportion to their own squared error.
        """
        signal = max(signal, FAINTEST) if self.relative else 1.0
        self.choose("variation", 4e-7 * signal, f"in proportion to the signal, {signal:.2g} in ln u")
        white = self["white_noise"] ** 2
        error = self.unexplained**2 + white * (self._per_mode - 1) + 1e-9 * signal**2
        self.choose(
            "stiffness", 7e-4 * signal**2 / error, f"the modes leave {self.unexplained:.1e} of ln u unexplained"
        )
        stiffness = np.inf if self["stiffness"] == "exact" else self["stiffness"]
        slack = 10 + 4 * self["modes"] * self.gain_size**2 / error
        weights = dict(variation=self["variation"], stiffness=stiffness, gain_stiffness=stiffness / slack)
        return replace(self.outline(self["modes"]), **weights)

    @property
    def gain_size(self) -> float:
        """The size of a detector's gain error. It exceeds their scatter, since gains need not be centred on 1."""
        return 2 * self["gain_noise"]

    def control(self) -> Control:
        names = "optimizer", "max_iterations", "tolerance", "target", "step", "radius"
        return Control(**{name: self[name] for name in names}, preconditioned=not self.paper)

    def report(self) -> dict[str, Any]:
        return {name: "a field" if callable(value) else value for name, value in sorted(self.values.items())}
