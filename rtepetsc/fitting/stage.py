"""The second stage: rounds of Gauss-Newton steps on the misfit of the forward model, with weights from the data.

Each round measures the misfit on readings that the fit does not see, and takes that as the size of the errors.
While it stays above the noise, the cells are cut finer across: the sources see far finer detail than the spacing of
the detectors, and detail that the image cannot hold comes back as false structure at other depths.
"""

from typing import Any

import numpy as np
from mpi4py import MPI

from ..convexification.boundary import node_points, rim
from ..convexification.choices import Choices
from ..experiment.fan import Images
from ..measurement.readings import Readings
from ..runtime.parallel import say
from ..runtime.progress import Progress
from ..transport.exchange import dealt_planes
from .edges import PRICE, total_variation
from .misfit import held_out, without_gains
from .plane import Plane, Weights

FLOOR = 2e-5
"""The error in ln u of the forward model itself."""
LADDER = (1, 2, 2, 2, 4, 4, 4)
"""Into how many parts each round cuts the cells across."""
CELLS = 40
"""With more cells than this along the sides of a plane, the prior's price rises in proportion. Neighbouring readings
share the model's own error, so that more of them are not as much more evidence as they would be against noise."""


def planes_of(choices: Choices, readings: Readings, comm: MPI.Comm) -> dict[int, Plane]:
    """This rank's planes with their data: in 2-D the readings themselves, in 3-D interpolated to each rim."""
    fan, own = choices.fan, dealt_planes(choices.fan, comm)
    w = readings.log_radiance - (0.0 if readings.log_reference is None else readings.log_reference)
    points, data = [readings.points], [w]
    if fan.grid.domain.dim == 3 and own:
        points = [node_points(fan, p)[rim(fan, p)] for p in own]
        data = np.split(readings.interpolate(w, np.concatenate(points)), np.cumsum([len(part) for part in points]))
    shared = choices.medium, readings, choices["clear"]
    return {p: Plane(*shared, fan[p : p + 1], points[i], data[i]) for i, p in enumerate(own)}


def total(parts: dict[int, Any], comm: MPI.Comm) -> Any:
    """The sum over all planes, in their order, so that it does not depend on which rank has which."""
    joined = {p: part for some in comm.allgather(parts) for p, part in some.items()}
    return np.sum([joined[p] for p in sorted(joined)], axis=0)


def _typical(weights: Images, values: Images, comm: MPI.Comm) -> float:
    """The mean of the values under the weights, over all planes."""
    sums = total({p: (np.sum(weights[p] * values[p]), np.sum(weights[p])) for p in weights}, comm)
    return float(sums[0] / max(sums[1], 1e-300))


def peak_of(images: Images, depth: float, comm: MPI.Comm) -> float:
    """The typical absorption inside the absorbers, and no less than a faint one's."""
    squares = _typical({p: abs(m) for p, m in images.items()}, {p: m**2 for p, m in images.items()}, comm)
    return max(np.sqrt(squares), 0.02 / depth)


class Fit:
    """The state of the rounds lives in `report`, which is part of the progress record."""

    def __init__(self, choices: Choices, planes: dict[int, Plane], progress: Progress) -> None:
        self.choices, self.planes, self.progress, self.comm = choices, planes, progress, progress.comm
        self.report = progress.record.setdefault("second_stage", {"rounds": 0, "iterations": 0, "cuts": 1})
        self.history: list[float] = progress.record["history"].setdefault("held-out misfit", [])
        self.ladder = [min(cuts, choices["fit_cuts"]) for cuts in LADDER[: 7 if choices["fit_cuts"] == 4 else 4]]
        if choices["second_stage"] == "alone":
            self.ladder = [1] * 5 + self.ladder

    def _held_out(self, residuals: Images) -> float:
        """The rms of the held-out residuals less each detector's mean. Well-fitted planes count for less."""
        tests = {p: held_out(r.shape) & np.isfinite(r) for p, r in residuals.items()}
        squares = {p: np.mean(without_gains(r)[tests[p]] ** 2) for p, r in residuals.items()}
        sigma = np.sqrt(_typical({p: np.sqrt(s) for p, s in squares.items()}, squares, self.comm))
        return max(float(sigma), FLOOR)

    def _scale_of_the_data(self) -> float:
        """A typical absorption, for want of an image: what makes the shadows if it fills a tenth of the depth."""
        shadows = {p: np.nan_to_num(plane.residual(plane.empty)) for p, plane in self.planes.items()}
        return 10 * peak_of(shadows, 1.0, self.comm) / self.choices.case.domain.depth

    def _weights(self, images: Images, sigma: float, peak: float, hold_out: bool) -> Weights:
        choices, domain = self.choices, self.choices.case.domain
        sizes = {p: np.array(total_variation(image, self.planes[p].spacing(image))) for p, image in images.items()}
        typical = _typical(sizes, sizes, self.comm) or 2 * peak
        typical = max(typical, 0.2 * peak)
        sigma = max(sigma, choices["white_noise"])
        clean = 1 - (choices["white_noise"] / sigma) ** 2
        price = PRICE * (1 + clean * max(float(np.mean(choices.fan.cells)) / CELLS - 1, 0))
        variation = (choices["fit_variation"] or 0) * domain.depth or price / typical
        self.report |= {"error": sigma, "variation": variation / domain.depth}
        return Weights(sigma, clean, choices.gain_size, variation, peak, choices.bounds, hold_out)

    def _round(self, images: Images) -> Images:
        choices, report, comm, planes = self.choices, self.report, self.comm, self.planes
        if not self.history or self.history[-1] > 1.2 * choices["white_noise"]:
            report["cuts"] = self.ladder[report["rounds"]]
        across = report["cuts"] * choices.case.cells[0]
        images = {p: image.repeat(across // image.shape[1], axis=1) for p, image in images.items()}
        peak = peak_of(images, choices.case.domain.depth, comm)
        patches = {p: planes[p].patches(image, peak) for p, image in images.items()}
        images = {p: patches[p].image(patches[p].means(image)) for p, image in images.items()}
        residuals = {p: planes[p].residual(image) for p, image in images.items()}
        sigma = self._held_out(residuals)
        if choices["second_stage"] == "alone" and not report["rounds"]:
            peak = max(peak, self._scale_of_the_data())
        weights = self._weights(images, sigma, peak, hold_out=report["rounds"] < len(self.ladder) - 1)
        iterations = 0
        for p, image in images.items():
            if report["rounds"] > self._first and self.progress.due:
                break
            images[p], count = planes[p].improve(image, patches[p], residuals[p], weights)
            iterations += count
        if report["rounds"] > self._first:
            self.progress.stop_if_due()
        self.history.append(sigma)
        report["rounds"] += 1
        report["iterations"] += comm.allreduce(iterations)
        say(comm, f"second stage {report['rounds']}/{len(self.ladder)}: {across} cells across, misfit {sigma:.2e}")
        return images

    def run(self, start: Images, images: Images) -> Images:
        """Goes on from `images`, and returns the better of the result and the `start`."""
        self._first = self.report["rounds"]
        while self.report["rounds"] < len(self.ladder):
            images = self._round(images)
            self.progress.frame(self.choices.fan, images.copy)
            self.progress.save("second stage", start=start, image=images)
        before = self._held_out({p: self.planes[p].residual(image) for p, image in start.items()})
        after, forced = self.history[-1], self.choices["second_stage"] != "auto"
        kept = forced or after < before
        why = f"the misfit on held-out readings went from {before:.2e} to {after:.2e}"
        self.report |= {"kept": kept, "reason": why}
        say(self.comm, f"second stage {'kept' if kept else 'discarded'}: {why}")
        return images if kept else start
