"""End to end: flawed data give the image of clean data, and a poor image comes with a warning that says why."""

import os
import signal
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.diagnosis.rig_warnings import geometry_warnings
from rtepetsc.experiment.fields import cell_means
from rtepetsc.intake import views_of
from rtepetsc.studies.common import distance

CLEAR = rt.Scattering(mu_s=0.0)
BASE = rt.Case(
    cells=(16, 16),
    sources=rt.Sources(half_length=1.0, count=17),
    scattering=rt.Scattering(normalize=True),
    absorption=rt.Ball((0.15, 1.6), 0.18, 4.0),
    solver=rt.Settings(fit_cuts=1, diagnostics=False),
)
JUDGED = replace(BASE, scattering=CLEAR, solver=rt.Settings(fit_cuts=1))
SCANNED = replace(JUDGED, instrument=rt.Instrument(panel=(0.0, 2.2), pixels=(90,), pitch=0.04))


@cache
def simulated(case):
    return rt.simulate(case)


def counts(case=BASE):
    """Up to 50,000, with 0.2% noise and a reference. The medium without absorber keeps all its light."""
    data, random = simulated(case), np.random.default_rng(0)
    tables = 50_000 * np.array([data.radiance / case.sources.inflow(2), np.ones_like(data.radiance)])
    return rt.Data(data.points, data.sources, *(tables * random.normal(1, 0.002, tables.shape)).round())


def solved(case, data):
    result = rt.reconstruct(case, data)
    return distance(result.fields["mu_a"], cell_means(case.absorption, case.grid, case.grid.whole)), result.summary


@cache
def usual():
    return solved(BASE, counts())[0]


def test_flaws_are_named_and_cost_little():
    data, random = counts(), np.random.default_rng(1)
    u = data.radiance * random.normal(1, 0.05, 17)
    u[random.random(u.shape) < 0.01] *= 1.2
    u[random.random(u.shape) < 0.01] *= 5
    u[:, 5] = random.normal(0, 3, len(u))
    u[10] = 65535
    error, summary = solved(BASE, replace(data, radiance=u.round().clip(max=65535), reference=data.reference / 2))
    assert {flaw["kind"] for flaw in summary["data"]["flaws"]} == {
        "stuck detectors", "failed shots", "hot readings", "saturated readings", "shots of another power"
    }  # fmt: skip
    assert error < usual() + 0.1


def test_mostly_clipped_readings_draw_a_warning():
    data = counts()
    views = views_of(BASE, replace(data, radiance=(2 * data.radiance).clip(0, 65535)), MPI.COMM_SELF)
    assert ["of the readings can be used" in text for text in geometry_warnings(views)] == [True]


def test_starved_rays_do_not_spoil_the_image():
    case = replace(BASE, scattering=CLEAR, absorption=rt.Ball((0.15, 1.6), 0.18, 30.0))
    data = counts(case)
    error, summary = solved(
        case,
        replace(data, radiance=np.random.default_rng(0).poisson(data.radiance / 10), reference=data.reference / 10),
    )
    assert [flaw["kind"] for flaw in summary["data"]["flaws"]] == ["starved readings"]
    assert error < 0.55


def test_part_of_the_line_of_sources_is_enough():
    data = counts()
    part = rt.Data(data.points, data.sources[4:], data.radiance[:, 4:], data.reference[:, 4:])
    assert solved(replace(BASE, solver=rt.Settings(diagnostics=False)), part)[0] < 0.45


def test_noisy_positions_and_repeats_are_merged(tmp_path):
    data, random = counts(), np.random.default_rng(2)
    rows = np.column_stack(
        [data.points.repeat(17, axis=0), np.tile(data.sources, len(data.points)), data.radiance.ravel()]
    )
    rows = np.tile(rows, (2, 1))
    rows += random.normal(0, [1e-5, 1e-5, 1e-5, 50], rows.shape)
    np.savetxt(tmp_path / "data.csv", rows, delimiter=",", header="x1,y,alpha,radiance", comments="")
    case = replace(BASE, sources=replace(BASE.sources, strength=50_000))
    error, summary = solved(case, rt.load_data(tmp_path / "data.csv"))
    assert (summary["data"]["sources"], summary["data"]["repeated_readings"]) == (17, data.radiance.size)
    assert error < usual() + 0.06


def doubted(case):
    points = case.grid.detectors()
    data = rt.Data(points, case.sources.positions, np.ones((len(points), case.sources.count)))
    return " ".join(geometry_warnings(views_of(case, data, MPI.COMM_SELF)))


def test_another_unit_needs_the_kernels_length():
    data = counts()
    tenfold = replace(
        BASE,
        domain=rt.Domain(half_width=5, y=(10, 20)),
        sources=rt.Sources(half_length=10, count=17),
        scattering=rt.Scattering(0.5, normalize=True),
        absorption=rt.Ball((1.5, 16), 1.8, 0.4),
    )
    assert "scattering.length" in doubted(tenfold)
    tenfold = replace(tenfold, scattering=replace(tenfold.scattering, length=10.0))
    error, summary = solved(tenfold, replace(data, points=10 * data.points, sources=10 * data.sources))
    assert error == pytest.approx(usual(), abs=0.03) and not summary["warnings"]


def test_a_grid_or_an_aperture_that_cannot_tell_depth():
    thin = rt.Case(cells=(16, 8), domain=rt.Domain(y=(1, 1.1)))
    assert "the grid cannot tell depth" in doubted(thin)
    assert not doubted(replace(thin, cells=(48, 8))) and not doubted(rt.Case(cells=(8, 8)))
    assert "span only 3.8 degrees" in doubted(rt.Case(cells=(64, 64), sources=rt.Sources(half_length=0.05)))


def test_sharp_shells_in_exact_data_draw_no_warning():
    shell = rt.Overlay((rt.Ball((0.0, 1.5), 0.3, 10.0), rt.Ball((0.0, 1.5), 0.26, 0.0)))
    assert not rt.run(replace(JUDGED, absorption=shell)).summary["warnings"]


def test_a_mirrored_panel_is_named():
    scan = simulated(SCANNED)
    summary = solved(SCANNED, replace(scan, frames=scan.frames[:, ::-1], flat=scan.flat[:, ::-1]))[1]
    assert summary["misfit"]["cause"] == "mirror" and "columns in the opposite order" in summary["warnings"][0]


def test_the_result_is_saved_before_a_diagnosis_that_stops_and_resumes(tmp_path):
    scan, saved, stops = simulated(SCANNED), [], []
    scan = replace(scan, frames=scan.frames[:, ::-1], flat=scan.flat[:, ::-1])
    whole = rt.reconstruct(SCANNED, scan)

    def save_and_signal(result):
        saved.append(result)
        os.kill(os.getpid(), signal.SIGTERM)

    stopped = rt.reconstruct(SCANNED, scan, checkpoint=tmp_path, save=save_and_signal)
    assert stopped.summary["reason"] == "SIGTERM" and "misfit" not in stopped.summary
    assert not (saved[0].summary["diagnosed"] or saved[0].summary["interrupted"])
    while (result := rt.reconstruct(SCANNED, scan, checkpoint=tmp_path, wall_time=0)).summary["interrupted"]:
        stops.append(result)
        assert len(stops) < 10
    assert len(stops) == 1, "after the trial of the mirror image"
    assert all(np.array_equal(each.fields["mu_a"], whole.fields["mu_a"]) for each in (*saved, stopped, *stops, result))
    assert result.summary["diagnosed"] and result.summary["warnings"] == whole.summary["warnings"]


def test_a_wrong_strength_is_named_where_no_clear_ray_shows_it():
    case = replace(JUDGED, cells=(8, 8), scattering=rt.Scattering(1.0), sources=rt.Sources(count=11, strength=3.0))
    summary = solved(replace(case, sources=replace(case.sources, strength=1.5)), simulated(case))[1]
    assert summary["misfit"]["cause"] == "strength"


def test_a_view_turned_the_wrong_way_is_named():
    case = replace(JUDGED, cells=(10, 10), instrument=rt.Instrument(turns=(0, 90)))
    first, second = simulated(case)
    summary = solved(case, [first, replace(second, turn=-90)])[1]
    assert "with turn = 90 for view 2 (turn -90)" in summary["warnings"][0]


def test_diffuse_light_under_the_papers_model_is_noticed_below_the_noise():
    diffuse = replace(SCANNED, scattering=rt.Scattering(4.0, model="physical"), noise=rt.Noise(white=0.03))
    summary = solved(replace(diffuse, scattering=rt.Scattering(4.0, normalize=True)), simulated(diffuse))[1]
    assert summary["misfit"]["cause"] == "model" and "does not explain the data" in summary["warnings"][0]
