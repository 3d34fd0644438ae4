"""A prior, a transport model and a geometry from outside the package, as docs/code.md shows them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rtepetsc as rt
from rtepetsc import parts
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.panel import Panel
from rtepetsc.fitting.prior import Prior
from rtepetsc.models.direct import DirectModel
from rtepetsc.transport.direct.operator import projector
from rtepetsc.transport.operator import Operator
from rtepetsc.views.geometries import frame_shape


class Tikhonov(Prior):
    """weight |x|^2 / 2."""

    def __init__(self, state):
        self.slabs, self.weight = state.start.terms.slabs, 10 / state.typical**2
        self.step = 0.03 / self.weight

    def cost(self, image):
        return self.weight * self.slabs.total(image**2) / 2, self.weight * image

    def proximal_step(self, image, force, duals):
        return (image - self.step * force) / (1 + self.step * self.weight)

    def report(self):
        return {"tikhonov": self.weight}


class Glare(Operator):
    """ln(0.8 exp(-line integral) + 0.2): a fifth of the open beam reaches every pixel."""

    def __init__(self, grid, panel, slabs):
        super().__init__(grid, slabs)
        self.direct = projector(grid, panel, slabs)

    def predict(self, image):
        return np.log(0.8 * np.exp(self.direct.predict(image)) + 0.2)

    def linearise(self, image):
        prediction = self.predict(image)
        self.direct_share = 1 - 0.2 * np.exp(-prediction)
        return prediction

    def tangent(self, change):
        return self.direct_share * self.direct.tangent(change)

    def adjoint(self, weights):
        return self.direct.adjoint(self.direct_share * weights)


class GlareModel(DirectModel):
    def operator(self, grid, panel, slabs, factor, simulating):
        return Glare(grid, panel, slabs)


class Parallel(Panel):
    """Each ray runs beside the one from the source to the panel's centre."""

    @property
    def origins(self):
        return np.concatenate([self.vectors[:, :1], self.steps], axis=1)


def parallel(case, scan):
    if scan is not None and scan.vectors is not None:
        return Parallel(scan.vectors.reshape(-1, case.domain.dim + 1, case.domain.dim), *frame_shape(case, scan))


CASE = rt.Case(
    cells=(16, 16),
    domain=rt.Domain(2, 10, (20, 40)),
    sources=rt.Sources(20, 11),
    scattering=rt.Scattering(0.0),
    instrument=rt.Instrument(panel=(0, 50), pixels=(70,), pitch=1.3, turns=(0, 90)),
    absorption=rt.Ball((2, 31), 5, 0.15),
    solver=rt.Settings(diagnostics=False),
)


def error(case, result):
    truth = cell_means(case.absorption, case.grid, case.grid.whole)
    return np.linalg.norm(result.gather() - truth) / np.linalg.norm(truth)


def test_a_prior_from_outside_is_used_and_resumed(monkeypatch, tmp_path):
    scan = rt.simulate(CASE)
    usual = rt.reconstruct(CASE, scan)
    monkeypatch.setattr("rtepetsc.fitting.rounds.PRIORS", [f"{__name__}:Tikhonov", *parts.PRIORS])
    result = rt.reconstruct(CASE, scan)
    assert "tikhonov" in result.summary["second_stage"] and result.summary["second_stage"]["kept"]
    assert 1.1 * error(CASE, usual) < error(CASE, result) < 0.3
    while (resumed := rt.reconstruct(CASE, scan, checkpoint=tmp_path, wall_time=0)).summary["interrupted"]:
        assert not resumed.fields
    assert (resumed.gather() == result.gather()).all()


def test_a_model_from_outside_simulates_and_is_fitted(monkeypatch):
    monkeypatch.setitem(parts.MODELS, "glare", f"{__name__}:GlareModel")
    case = replace(CASE, scattering=rt.Scattering(0.0, model="glare"), solver=rt.Settings())
    result = rt.run(case)
    assert error(case, result) < 0.1 and not result.summary["warnings"]
    assert error(case, rt.reconstruct(CASE, rt.simulate(case))) > 0.25
    assert rt.estimate(case, 4)["memory_bytes"] > 0


def parallel_scan(case, degrees, pixels):
    """The chords of the case's ball, for an orbit about the x2 axis."""
    dim, angles = case.domain.dim, np.radians(degrees)
    ray, u = (
        np.outer(np.cos(a), np.eye(dim)[0]) + np.outer(np.sin(a), np.eye(dim)[-1]) for a in (angles, angles + np.pi / 2)
    )
    steps = [0.8 * u, 0 * u + [0, 0.8, 0][:dim]][: dim - 1]
    vectors = np.stack([case.domain.centre - 20 * ray, case.domain.centre + 20 * ray, *steps], axis=1)
    panel, ball = Panel(vectors, *[1, *pixels][-2:]), case.absorption
    offsets = np.array([panel.pixels(shot) for shot in range(len(ray))]) - ball.centre
    miss = (offsets**2).sum(axis=-1) - np.einsum("srca,sa->src", offsets, ray) ** 2
    chords = 2 * np.sqrt((ball.radius**2 - miss).clip(0))
    return rt.Scan(vectors=vectors, sinogram=ball.value * chords.reshape(len(ray), *pixels))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_geometry_from_outside_needs_no_line_of_sources(monkeypatch, dim):
    ball = rt.Ball((2, -1, 31)[:: 4 - dim], 5, 0.15)
    case = replace(
        CASE, cells=(12,) * dim, domain=rt.Domain(dim, 10, (20, 40)), absorption=ball, instrument=rt.Instrument()
    )
    scan = parallel_scan(case, np.arange(5, 180, 12), (24, 36)[3 - dim :])
    as_a_cone = error(case, rt.reconstruct(case, scan))
    monkeypatch.setattr("rtepetsc.views.geometries.GEOMETRIES", [f"{__name__}:parallel", *parts.GEOMETRIES])
    result = rt.reconstruct(case, scan)
    assert error(case, result) < 0.1 < 0.5 < as_a_cone and "mu_a_convexification" not in result.fields


def test_nothing_outside_a_model_names_one():
    root = Path(rt.__file__).parent
    asking = re.compile(r"\.model\s*[!=]=\s*[\"']|PaperModel|PhysicalModel|\bPhysical\b|\bPaper\(")
    found = {path.relative_to(root).parts[0] for path in root.rglob("*.py") if asking.search(path.read_text())}
    assert found == {"models", "transport", "parts.py"}
