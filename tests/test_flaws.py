"""Flaws are found and named, the noise follows the counts, and clean data lose nothing. In scans and in tables."""

import json
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from rtepetsc.errors import InputError
from rtepetsc.experiment.case import Case
from rtepetsc.experiment.geometry import Domain, Grid
from rtepetsc.experiment.instrument import Instrument
from rtepetsc.experiment.panel import Panel
from rtepetsc.experiment.scattering import Scattering
from rtepetsc.experiment.settings import Settings
from rtepetsc.experiment.sources import Sources
from rtepetsc.intake import model_for
from rtepetsc.measurement.counts import scan_rays
from rtepetsc.measurement.data import Data
from rtepetsc.measurement.readings import Readings
from rtepetsc.measurement.scan import Scan

SHOTS, DARK = 21, 100.0
ALPHA = np.linspace(-1, 1, SHOTS)


def case_in(dim, **tables):
    sources = Sources(half_length=1, count=SHOTS, strength=40_000)
    return Case(cells=(16,) * dim, domain=Domain(dim), sources=sources, scattering=Scattering(mu_s=0), **tables)


def depth(ends, value):
    """The optical depth (shots, ...) of a ball along the rays to these points, which lie beyond it."""
    dim = ends.shape[-1]
    starts = (ALPHA[:, None] * np.eye(dim)[0]).reshape(SHOTS, *[1] * (ends.ndim - 1), dim)
    lengths = np.linalg.norm(ends - starts, axis=-1)
    to_centre = np.array([0.15, *[0.05] * (dim - 2), 1.6]) - starts
    nearest = (to_centre * (ends - starts)).sum(axis=-1) / lengths
    half = np.sqrt((0.18**2 - (to_centre**2).sum(axis=-1) + nearest**2).clip(0))
    return 2 * value * half * (nearest < lengths)


class Rig:
    """A panel with uneven gains and `per_photon` counts for each photon. Frames are (shots, rows, columns)."""

    def __init__(self, dim, value=4.0, photons=40_000, per_photon=1.0, read=0.0, power=1.0):
        self.dim, self.case, self.random = dim, case_in(dim), np.random.default_rng(dim)
        instrument = Instrument(panel=(*[0.0] * (dim - 1), 2.2), pitch=0.03)
        self.panel = Panel(instrument.vectors(self.case.domain, self.case.sources, 0.0), 30 if dim == 3 else 1, 110)
        self.truth = -depth(self.panel.pixels(0), value)
        self.flat = per_photon * photons * self.random.uniform(0.9, 1, self.truth.shape[1:]) + DARK
        self.mean = (self.flat - DARK) * np.exp(self.truth) * np.reshape(power, (-1, 1, 1))
        self.frames = per_photon * self.random.poisson(self.mean / per_photon) + DARK
        self.frames += read * self.random.standard_normal(self.frames.shape)

    def scan(self, **stacks):
        stacks = (
            stacks
            if "sinogram" in stacks
            else {"frames": self.frames, "flat": self.flat, "dark": 0 * self.flat + DARK} | stacks
        )
        return Scan(**{name: stack if self.dim == 3 else stack[..., 0, :] for name, stack in stacks.items()})

    def rays(self, comm=MPI.COMM_SELF, **stacks):
        shots, model = np.arange(SHOTS), model_for(self.case)
        rays, report = scan_rays(self.case, self.scan(**stacks), shots, shots, self.panel, model, comm)
        return rays, {flaw["kind"]: flaw for flaw in json.loads(json.dumps(report))["flaws"]}

    def scores(self, rays):
        """The errors of the readings that count, in their standard deviations."""
        used = (rays.weight > 0) & (True if rays.starved is None else ~rays.starved)
        return ((rays.value - self.truth.swapaxes(0, 1)) * np.sqrt(rays.weight))[used]


def ruined():
    rig = Rig(3, power=np.exp(0.04 * np.random.default_rng(0).standard_normal(SHOTS)))
    rig.frames[:, :, 61] = rig.frames[:, 7] = DARK + 3 * rig.random.standard_normal((SHOTS, 1))
    rig.frames[5] = DARK + 3 * rig.random.standard_normal(rig.flat.shape)
    rig.frames[:, 14, 20], rig.frames[:, 15, 66] = 65535, 12345
    rig.frames[:, 3, 90] *= 1.2
    rig.frames[:, 20, 64] *= 0.7
    rig.frames[[0, 9, 12], [0, 14, 16], [0, 30, 64]] *= [1.5, 1.5, 3]
    rig.frames[17] = rig.frames[16]
    rig.frames = rig.frames.round().clip(0, 65535).astype(np.uint16)
    return rig


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("photons", "per_photon", "read"), [(40_000, 1, 0), (2000, 12, 0), (400, 1, 10)])
def test_clean_scans_lose_nothing_and_weights_follow_the_counts(dim, photons, per_photon, read):
    rig = Rig(dim, 5.0, photons, per_photon, read)
    rays, flaws = rig.rays()
    assert set(flaws) <= ({"starved readings"} if read else set())
    assert rays.weight.all() and rays.gain == rays.power == 0 and rays.value.dtype == rays.weight.dtype == np.float32
    scores, shaded = rig.scores(rays), rig.truth.swapaxes(0, 1).ravel() < -1.2
    assert scores.std() == pytest.approx(1, abs=0.1)
    assert scores[shaded].std() == pytest.approx(1, abs=0.3)


def test_every_flaw_of_a_panel_is_named():
    rig = ruined()
    rays, flaws = rig.rays()
    assert flaws.pop("shots of another power")["count"] == SHOTS - 2
    assert {kind: flaw["where"] for kind, flaw in flaws.items()} == {
        "failed shots": [[5]],
        "repeated frames": [[17]],
        "dead columns": [[61]],
        "dead rows": [[7]],
        "stuck detectors": [[14, 20], [15, 66]],
        "hot detectors": [[3, 90]],
        "weak detectors": [[20, 64]],
        "hot readings": [[0, 0, 0], [9, 14, 30], [12, 16, 64]],
    }
    assert abs(rig.scores(rays)).max() < 6


def test_ranks_find_the_same(mpirun):
    program = """
import sys; sys.path.insert(0, sys.argv[1])
from test_flaws import *
thin = Rig(3)
thin.panel, thin.frames, thin.flat = Panel(thin.panel.vectors, 2, 110), thin.frames[:, 14:16], thin.flat[14:16]
for rig in ruined(), thin, Rig(2, 30, 500):
    (part, found), (whole, wanted) = rig.rays(MPI.COMM_WORLD), rig.rays()
    assert found == wanted and (part.gain, part.power) == (whole.gain, whole.power)
    assert (part.value == whole.value[part.slabs.box]).all() and (part.weight == whole.weight[part.slabs.box]).all()
"""
    done = mpirun(3, "-m", "mpi4py", "-c", program, __file__.rpartition("/")[0])
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("power", [0.5, 1 + 0.03 * ALPHA, np.where(ALPHA > 0.3, 0.9, 1)], ids=["dose", "drift", "jump"])
def test_the_power_of_each_shot_is_found(dim, power):
    rig = Rig(dim, power=power)
    rays, flaws = rig.rays()
    assert list(flaws) == ["shots of another power"]
    assert abs(rig.scores(rays).mean()) < 0.1 and rig.scores(rays).std() < 1.15


@pytest.mark.parametrize("how", ["given", "type", "pile"])
def test_clipped_readings_do_not_count(how):
    rig = Rig(3, photons=70_000)
    limit = 65535 if how == "type" else 66_000
    clipped, frames = rig.frames >= limit, rig.frames.clip(0, limit).astype(np.uint16 if how == "type" else float)
    rig.case = replace(rig.case, instrument=Instrument(saturation=limit if how == "given" else None))
    rays, _ = rig.rays(frames=frames)
    assert (
        not rays.weight[clipped.swapaxes(0, 1)].any()
        and rays.weight[(rig.flat < limit)[:, None] & ~clipped.swapaxes(0, 1)].all()
    )


def test_starved_rays_are_bounds():
    rig = Rig(2, 30, 500)
    rays, flaws = rig.rays()
    assert list(flaws) == ["starved readings"]
    np.testing.assert_array_equal(rays.starved, (rig.frames == DARK).swapaxes(0, 1))
    np.testing.assert_allclose(np.exp(rays.value[rays.starved]), 0.5 / 475, rtol=0.06)


def test_a_noisy_flat_shows_as_gain_or_as_noise():
    rig = Rig(3)
    flats = rig.random.poisson(rig.flat - DARK, rig.frames.shape) + DARK
    assert rig.rays(flat=flats[0])[0].gain == pytest.approx(38_000**-0.5, rel=0.15)
    assert rig.rays(flat=flats[:4])[0].gain == pytest.approx(38_000**-0.5 / 2, rel=0.15)
    flats[8, 3, 9] *= 1.4
    rays, flaws = rig.rays(flat=flats)
    assert rays.gain == 0 and rig.scores(rays).std() == pytest.approx(1, abs=0.1)
    assert [flaw["where"] for flaw in flaws.values()] == [[[8, 3, 9]]]


def test_a_sinogram_goes_through_the_response_and_settings_override():
    rig = Rig(3)
    p = -np.log((rig.frames - DARK) / (rig.flat - DARK))
    plain, flaws = rig.rays(sinogram=p)
    assert not flaws and rig.scores(plain).std() == pytest.approx(1, abs=0.1)
    rig.case = replace(rig.case, instrument=Instrument(response=(0, 2, 0.25)))
    bent, _ = rig.rays(sinogram=p)
    np.testing.assert_allclose(bent.value, 2 * plain.value - plain.value**2 / 4, atol=1e-5)
    np.testing.assert_allclose(bent.weight * (2 - plain.value / 2) ** 2, plain.weight, rtol=1e-4)
    rig.case = replace(rig.case, solver=Settings(white_noise=0.02, gain_noise=0.03))
    rays, _ = rig.rays(sinogram=p)
    assert (rays.noise, rays.gain) == pytest.approx((0.02, 0.03))


def test_a_reference_is_the_blank_and_the_flat_gives_the_background():
    rig = Rig(2)
    rays, flaws = rig.rays(reference=rig.flat, flat=3 * (rig.flat - DARK) + DARK)
    assert rays.relative and not flaws and abs(rig.scores(rays)).max() < 5
    np.testing.assert_allclose(rays.background, -np.log(3) + 0 * rays.value, rtol=1e-5)


def test_a_scan_with_no_light_is_refused():
    rig = Rig(2)
    with pytest.raises(InputError, match=r"fewer than 3 shots .* saturated readings"):
        rig.rays(frames=np.full(rig.frames.shape, 65535, np.uint16))


def table(dim, value=4.0, noise=0.002, seed=0):
    """Counts at the nodes of the top and sides, and the true ln(u / u0)."""
    points = Grid(Domain(dim), (16,) * dim).detectors()
    truth, random = -depth(points, value).T, np.random.default_rng(seed)
    counts = 40_000 * np.exp([truth, 0 * truth]) * (1 + noise * random.standard_normal((2, *truth.shape)))
    return Data(points, ALPHA, *(counts.round() if noise else counts)), truth


def screened(data, truth):
    """The readings, their flaws by kind, and their errors in ln u in the order of the data."""
    readings = Readings(case_in(data.points.shape[1]), data)
    order = np.argsort(np.lexsort(data.points.T[::-1]))
    blank = np.log(40_000) if data.reference is None else 0
    errors = (readings.own.value - blank)[order] - truth[:, np.isin(ALPHA, readings.sources)]
    return readings, {flaw["kind"]: flaw for flaw in readings.report["flaws"]}, errors


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("noise", [0, 0.002, 0.03])
@pytest.mark.parametrize("reference", [True, False])
def test_clean_tables_are_not_touched(dim, noise, reference):
    data, truth = table(dim, noise=noise)
    readings, flaws, errors = screened(data if reference else replace(data, reference=None), truth)
    assert not flaws and readings.power == 0 and not readings.own.starved.any()
    assert errors + truth == pytest.approx(np.log(data.radiance / (data.reference if reference else 40_000)), abs=1e-12)
    assert np.median(readings.own.variance) ** 0.5 == pytest.approx(noise * (1 + reference) ** 0.5, rel=0.25, abs=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_every_flaw_of_a_table_is_named(dim):
    data, truth = table(dim)
    random, top = np.random.default_rng(1), np.flatnonzero(data.points[:, -1] == 2)
    hot = random.random(truth.shape) < 0.01
    data.radiance[:] = (data.radiance * np.where(hot, 3, 1) * np.exp(0.05 * random.standard_normal(SHOTS))).round()
    data.radiance[:, 6] = (5 * random.standard_normal(len(truth))).round()
    data.radiance[top[5]], data.radiance[top[11]] = 65535, 0
    readings, flaws, errors = screened(data, truth)
    assert flaws["stuck detectors"]["where"] == [data.points[top[5]].tolist()]
    assert flaws["dead detectors"]["where"] == [data.points[top[11]].tolist()]
    assert flaws["failed shots"]["where"] == [[ALPHA[6]]]
    assert flaws["hot readings"]["count"] <= hot.sum() and (abs(errors) > 0.02).sum() <= 0.2 * hot.sum()
    assert np.isinf(readings.at(data.points[top[[5, 11]]]).variance).all()
    assert abs(readings.at(data.points[top[[5, 11]]]).value - np.delete(truth[top[[5, 11]]], 6, 1)).mean() < 0.1


def test_a_reference_at_another_dose_is_scaled():
    data, truth = table(2)
    readings, flaws, errors = screened(replace(data, reference=2 * data.reference), truth)
    assert flaws["shots of another power"]["factors"] == pytest.approx([0.5] * SHOTS, rel=0.01)
    assert abs(errors).max() < 0.015 and readings.power < 0.003


def test_zeros_of_a_table_are_bounds_with_little_weight():
    data, truth = table(2, value=40)
    readings, flaws, errors = screened(data, truth)
    assert list(flaws) == ["starved readings"] and readings.own.starved.sum() == (data.radiance == 0).sum() > 20
    order = np.argsort(np.lexsort(data.points.T[::-1]))
    assert (np.exp(readings.own.value[order]) * data.reference)[data.radiance == 0] == pytest.approx(0.5)
    assert abs(errors / np.sqrt(readings.own.variance[order]))[data.radiance > 0].max() < 5
