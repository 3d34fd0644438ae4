"""Orbits, from exact shadows of balls to images: their rigs, the choice of readings, the axis, and the panel's pose."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rtepetsc as rt
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.orbit import orbit_panel
from rtepetsc.experiment.panel import Panel
from rtepetsc.experiment.ranges import chosen
from rtepetsc.intake import listed
from rtepetsc.measurement.lines import lines_of
from rtepetsc.numerics.options import defaults
from rtepetsc.studies.common import distance
from rtepetsc.views.triangulation import moved, visibility

FORMATS = Path(__file__).parent / "formats"
BALLS = [((3.0, 1.0, -2.0), 4.0, 0.1), ((-4.5, -2.0, 4.0), 2.2, 0.2)]
PARALLEL = {"orbit": "parallel", "pitch": 0.7}
CONE = {"orbit": "cone", "pitch": 1.0, "source_distance": 40.0, "panel_distance": 20.0}
TURN, HALF = np.arange(20) * 18.0, np.arange(18) * 10.0


def case_of(dim, solver=None, **instrument):
    return rt.Case(
        cells=(24, 24) if dim == 2 else (14, 10, 14),
        domain=rt.Domain(dim, (10.0, 7.0)[: dim - 1], (-10.0, 10.0)),
        scattering=rt.Scattering(0.0),
        absorption=rt.Overlay([rt.Ball(centre[:: 4 - dim], *rest) for centre, *rest in BALLS]),
        instrument=rt.Instrument(**instrument),
        solver=rt.Settings(diagnostics=False, **(solver or {})),
    )


def counts(panel):
    """The frames and the flat. A pixel takes the mean light of 3 or 9 chords."""
    dim, shots = panel.dim, len(panel.vectors)
    vectors, tall = panel.vectors * np.array([1, 1, 1 / 3, 1 / 3])[: dim + 1, None], 3 ** (dim - 2)
    fine = replace(panel, vectors=vectors, rows=panel.rows * tall, columns=panel.columns * 3)
    rays, depths = np.stack([fine.pixels(shot) for shot in range(shots)], axis=1) - fine.starts(), 0
    for centre, radius, value in BALLS:
        to_centre = centre[:: 4 - dim] - fine.starts()
        miss = (to_centre**2).sum(axis=-1) - (rays * to_centre).sum(axis=-1) ** 2 / (rays**2).sum(axis=-1)
        depths += 2 * value * np.sqrt((radius**2 - miss).clip(0))
    light = np.exp(-depths).reshape(panel.rows, tall, shots, -1, 3).mean(axis=(1, 4)).swapaxes(0, 1)
    frames = np.random.default_rng(0).poisson(40000 * (light if dim == 3 else light[:, 0])).astype(np.uint16)
    return {"frames": frames, "flat": np.full(frames.shape[1:], 40000.0)}


def shadows(case, degrees, pixels=(36, 24), **true):
    """A scan with angles, and its panel, by an instrument that may differ from the case's."""
    rows, instrument = pixels[1] if case.domain.dim == 3 else 1, replace(case.instrument, **true)
    panel = orbit_panel(instrument, case.domain, np.asarray(degrees, float), rows, pixels[0])
    return rt.Scan(**counts(panel), angles=degrees), panel


def error(case, result):
    return distance(result.fields["mu_a"], cell_means(case.absorption, case.grid, case.grid.whole, 6))


def test_the_conventions_of_an_orbit():
    domain = rt.Domain(3, 1.0, (4.0, 6.0))
    instrument = rt.Instrument(**CONE, axis=3.0, centre_row=1.0, rise=8.0)
    panel = orbit_panel(instrument, domain, np.array([-90.0, 0, 90]), 4, 10)
    assert panel.sources == pytest.approx(np.array([[-40, -2, 5], [0, 0, -35], [40, 2, 5]]))
    assert panel.steps[2] == pytest.approx(np.array([[0, 0, 1], [0, 1, 0]]))
    assert panel.shadow(1, domain.centre) == pytest.approx([3, 1])
    tilted = orbit_panel(rt.Instrument(**PARALLEL, tilt=30.0, roll=90.0), domain, np.zeros(1), 4, 10)
    assert tilted.directions(domain.centre)[0] == pytest.approx([0, -0.5, 0.75**0.5])
    assert tilted.steps[0, 0] == pytest.approx(0.7 * np.array([0, 0.75**0.5, 0.5]))


@pytest.mark.parametrize(
    ("dim", "instrument", "degrees", "start", "limit"),
    [
        (2, PARALLEL, HALF, "zero", 0.06),
        (2, CONE, TURN, "convexification", 0.06),
        (2, CONE, np.arange(10) * 33.0, "zero", 0.08),
        (2, CONE, np.arange(100) * 3.6, "convexification", 0.06),
        (3, PARALLEL, HALF, "zero", 0.08),
        (3, CONE, np.array([10, 75, 130, 170, 290.0]), "zero", 0.12),
        (3, CONE | {"rise": 5.0}, np.arange(24) * 30.0, "zero", 0.08),
        (3, PARALLEL | {"tilt": 15.0}, TURN, "zero", 0.08),
        (3, CONE | {"tilt": 40.0}, TURN[::2], "zero", 0.15),
    ],
    ids=["parallel", "fan", "ten shots", "100 shots", "3-D parallel", "scattered", "helix", "tilted", "laminography"],
)
def test_an_orbit_is_reconstructed(dim, instrument, degrees, start, limit):
    case = case_of(dim, **instrument, axis=17.5)
    result = rt.reconstruct(case, shadows(case, degrees)[0])
    assert error(case, result) < limit
    assert result.summary["start"] == start and not result.summary["warnings"]


@pytest.mark.parametrize("shots", range(40, 140, 3))
def test_a_circle_is_never_taken_for_lines(shots):
    case = case_of(3, **CONE)
    assert not lines_of(orbit_panel(case.instrument, case.domain, np.arange(shots) * 360 / shots, 4, 30), case.domain)


def test_neither_the_order_of_shots_nor_that_of_the_axes_matters():
    case = case_of(3, **PARALLEL)
    (scan, panel), bare = shadows(case, HALF), case_of(3)
    usual = rt.reconstruct(bare, replace(scan, vectors=panel.vectors, parallel=True, angles=None))
    order = np.random.default_rng(0).permutation(len(HALF))
    vectors = panel.vectors[order][:, [0, 1, 3, 2]][..., [0, 2, 1]]
    vectors[:, 1] = 0  # as ASTRA's do, the panel passes through the axis, which is y
    turned = rt.Scan(frames=scan.frames[order].swapaxes(1, 2), flat=scan.flat.T, vectors=vectors, parallel=True)
    result = rt.reconstruct(replace(bare, domain=rt.Domain(3, 10.0, (-7.0, 7.0)), cells=(14, 14, 10)), turned)
    assert distance(result.fields["mu_a"].swapaxes(1, 2), usual.fields["mu_a"]) < 0.03
    assert "in their order along the orbit, frames transposed" in result.summary["notes"][0]


@pytest.mark.parametrize(("dim", "instrument"), [(2, PARALLEL), (3, CONE | {"use_rows": "2:22", "binning": 2})])
def test_an_orbit_is_simulated_run_and_planned(dim, instrument):
    case = case_of(dim, **instrument, pixels=(36, 24)[: dim - 1], shots=18, axis=16.0, first_angle=7.0)
    scan, exact = rt.simulate(case), shadows(case, 7 + HALF * (dim - 1))[0]
    assert np.std(scan.frames / scan.flat - exact.frames / exact.flat) < 0.012
    result = rt.run(case)
    assert result.summary["errors"]["relative_l2"] < 0.12 and not result.summary["warnings"]
    assert 0.1 < rt.plan(replace(case, cells=(8,) * dim)).fields["resolution"].mean() <= 1


@pytest.mark.parametrize(
    ("dim", "instrument", "degrees", "pixels", "axis"),
    [
        (2, PARALLEL, HALF, 36, 15.3),
        (2, PARALLEL, HALF[::4], 36, 19.4),
        (2, PARALLEL, TURN, 22, 4.7),
        (2, CONE, TURN, 36, 20.2),
        (2, CONE | {"pitch": -1.0}, np.arange(46) * 5.0, 36, 15.6),
        (3, CONE | {"binning": 2}, TURN, 36, 15.3),
    ],
    ids=["half a turn", "five shots", "half of the shadow", "fan", "mirrored short scan", "cone"],
)
def test_the_axis_is_found(dim, instrument, degrees, pixels, axis):
    case = case_of(dim, **instrument)
    result = rt.reconstruct(case, shadows(case, degrees, (pixels, 24), axis=axis)[0])
    assert result.summary["geometry"]["axis"] == pytest.approx(axis, abs=0.1)
    assert error(case, result) < 0.15


def test_a_short_arc_leaves_the_axis_and_says_so():
    case = case_of(2, **PARALLEL)
    (scan,) = listed(case, shadows(case, np.arange(10) * 5.0, axis=15.0)[0])
    assert scan.panel.shadow(0, case.domain.centre) == pytest.approx([17.5])
    assert "cannot fix the axis" in scan.warnings[0]


def test_visibility_has_its_closed_forms():
    """Half a turn hides the part of a shift that goes as sin t. A parallel beam hides one along the axis."""
    case = case_of(3, **PARALLEL)
    half, whole = ([orbit_panel(case.instrument, case.domain, np.arange(n) * 4.0, 4, 30)] for n in (45, 90))
    assert visibility(half, case.domain, "columns") == pytest.approx(np.sqrt(1 - 8 / np.pi**2), abs=1e-3)
    assert [visibility(whole, case.domain, move) for move in ("columns", "rows")] == pytest.approx([1, 0], abs=1e-3)


def askew(instrument, **true):
    case = case_of(3, {"fit_geometry": True}, **instrument, axis=17.5)
    return case, shadows(case, TURN, **true)[0]


def test_the_panels_shift_and_roll_are_fitted():
    case, scan = askew(CONE, axis=16.3, roll=-3.0)
    result, unfitted = rt.reconstruct(case, scan), rt.reconstruct(replace(case, solver=case_of(3).solver), scan)
    found = result.summary["geometry"]
    assert (found["axis"], found["columns"], found["roll"]) == pytest.approx((16.3, 1.2, -3), abs=0.08)
    assert error(case, result) < 0.5 * error(case, unfitted)


def test_two_orbits_about_different_axes_fix_the_shift_along_the_columns():
    case = replace(case_of(3, {"fit_geometry": True}), domain=rt.Domain(3, 10.0, (-10.0, 10.0)), cells=(14, 14, 14))
    circle = orbit_panel(rt.Instrument(**CONE), case.domain, TURN[::2], 30, 30)
    given = replace(circle, vectors=np.vstack([circle.vectors, circle.vectors[..., [1, 0, 2]]]))
    scan = rt.Scan(**counts(moved(given, {"rows": 0.8})), vectors=given.vectors)
    found = rt.reconstruct(case, scan).summary["geometry"]
    assert (found["columns"], found["rows"], found["roll"]) == pytest.approx((0, 0.8, 0), abs=0.1)


def test_a_line_of_sources_fixes_only_the_roll():
    case = case_of(3, {"fit_geometry": True})
    line = rt.Instrument(panel=(0, 0, 14), pitch=1.0, first_source=(-25, 0, -40), last_source=(25, 0, -40), shots=11)
    given = Panel(line.vectors(case.domain, case.sources, 0), 24, 44)
    scan = rt.Scan(**counts(moved(given, {"roll": np.radians(4)})), vectors=given.vectors)
    found = rt.reconstruct(case, scan).summary["geometry"]
    assert found["not_fitted"] == ["columns", "rows"] and found["roll"] == pytest.approx(4, abs=0.15)


def test_a_move_that_the_rig_cannot_fix_is_left(caplog):
    caplog.set_level("INFO", "rtepetsc")
    found = rt.reconstruct(*askew(PARALLEL, roll=2.0)).summary["geometry"]
    assert found["not_fitted"] == ["rows"] and found["roll"] == pytest.approx(2, abs=0.1)
    assert "shift along its columns is left as given" in caplog.text


def test_a_table_has_no_geometry_to_fit():
    with pytest.raises(rt.InputError, match="fit_geometry needs scans"):
        rt.run(rt.Case(cells=(6, 6), solver=rt.Settings(fit_geometry=True)))


def test_a_calibration_resumes_and_agrees_on_three_ranks(mpirun, tmp_path):
    script = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); from test_orbits import *\n"
    script += "rt.reconstruct(*askew(CONE, axis=16.3, roll=-3.0), checkpoint='kept', wall_time=0)\n" * 3
    done = mpirun(3, "-c", script, cwd=tmp_path, env={"PETSC_OPTIONS": "-fit_tao_max_it 10"})
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "kept/checkpoint.json").read_text())["state"]["second_stage"]["moves"]["roll"] < 0
    with defaults("fit_", tao_max_it=10):
        case, scan = askew(CONE, axis=16.3, roll=-3.0)
        resumed, serial = rt.reconstruct(case, scan, checkpoint=tmp_path / "kept"), rt.reconstruct(case, scan)
    assert distance(resumed.fields["mu_a"], serial.fields["mu_a"]) < 1e-3
    for key in "axis", "roll":
        assert resumed.summary["geometry"][key] == pytest.approx(serial.summary["geometry"][key], abs=1e-3)


def test_a_checkpoint_of_format_3_keeps_its_order_of_shots_and_its_longer_ladder(tmp_path):
    three = FORMATS / "3"
    folder = shutil.copytree(three / "checkpoint-orbit", tmp_path / "checkpoint")
    saved = json.loads((folder / "checkpoint.json").read_text())["state"]["history"]["held-out misfit"]
    case, scan = replace(case_of(3), cells=(7, 5, 7)), rt.load_data(three / "shuffled-orbit.npz")
    for wall_time in 0, None:
        result = rt.reconstruct(case, scan, checkpoint=folder, wall_time=wall_time)
    assert len(saved) > 4 and result.summary["history"]["held-out misfit"][:-1] == saved
    assert error(case, result) < 0.5  # the cells are wider than the smaller ball's radius


@pytest.mark.parametrize("seed", range(8))
def test_chosen_readings_keep_their_rays(seed):
    """Each reading is the place of its pixel along a direction, so a mean of readings is that of their places."""
    random, case = np.random.default_rng(seed), case_of(3, **CONE, axis=9.3, roll=[0.0, 90.0][seed % 2])
    panel, along = orbit_panel(case.instrument, case.domain, TURN, 17, 23), random.standard_normal(3)
    places = np.array([panel.pixels(shot) @ along for shot in range(len(TURN))])
    shots, binning = random.choice(len(TURN), 7, replace=False), random.integers(1, 4, 2)
    rows = f"{random.integers(4)}:{random.integers(12, 18)}" + ":2" * int(binning[1] == 1)
    instrument = replace(case.instrument, use_shots=tuple(shots), use_rows=rows, binning=tuple(binning))
    flats = random.random((7, 17, 23))
    (scan,) = listed(
        replace(case, instrument=instrument), rt.Scan(frames=places, reference=-places, flat=flats, angles=TURN)
    )
    expected = np.array([scan.panel.pixels(shot) @ along for shot in range(7)])
    assert sorted(scan.numbers) == sorted(shots) and scan.panel.sources == pytest.approx(panel.sources[scan.numbers])
    assert scan.frames[:] == pytest.approx(expected, abs=1e-4)
    assert scan.reference[2:5, 1:3, :] == pytest.approx(-expected[2:5, 1:3], abs=1e-4)
    assert scan.flat.shape == expected.shape[1:]  # seven flats are still no flat for each of seven shots


def test_a_merged_pixel_that_holds_a_clipped_reading_is_missing():
    frames = np.full((3, 8), 100, np.uint8)
    frames[1, 5] = 255
    scan = rt.Scan(frames=frames, flat=frames[0], angles=[0, 60, 120])
    assert np.argwhere(np.isnan(listed(case_of(2, **PARALLEL, axis=3.5, binning=2), scan)[0].frames[:])).tolist() == [
        [1, 2]
    ]


@pytest.mark.parametrize(
    ("rows", "keys", "mean"),
    [(5, {}, 2), (6, {}, 2.5), (6, {"centre_row": 0.9}, 1), (6, {"use_rows": "3:6"}, 4), (6, {"use_rows": 0}, 0)],
)
def test_a_flat_case_takes_the_rows_nearest_its_plane(rows, keys, mean):
    scan = rt.Scan(sinogram=np.broadcast_to(np.arange(rows)[:, None], (18, rows, 30)), angles=HALF)
    (placed,) = listed(case_of(2, **PARALLEL, axis=14.5, **keys), scan)
    assert placed.shape == (18, 30) and placed.sinogram[:] == pytest.approx(mean)


def test_a_flat_case_finds_the_sources_plane_in_vectors():
    solid = case_of(3, **CONE, centre_row=4.0)
    panel, rows = orbit_panel(solid.instrument, solid.domain, TURN, 6, 30), np.arange(6.0)[:, None]
    scan = rt.Scan(sinogram=np.broadcast_to(rows, (20, 6, 30)), vectors=panel.vectors)
    (placed,) = listed(case_of(2), scan)
    assert placed.sinogram[:] == pytest.approx(4) and placed.panel.vectors == pytest.approx(panel.vectors[:, :3, ::2])
    helix = orbit_panel(replace(solid.instrument, rise=5.0), solid.domain, TURN, 6, 30)
    with pytest.raises(rt.InputError, match="no one plane"):
        listed(case_of(2), replace(scan, vectors=helix.vectors))


def test_what_is_not_used_is_named():
    case = case_of(2, **PARALLEL, axis=17.5, angle_step=10.0)
    scan, panel = shadows(case, HALF)
    own = replace(scan, vectors=panel.vectors, parallel=True)
    assert "those of instrument.angle_step" in listed(case, scan)[0].notes[0]
    assert "angles are not used" in listed(case, own)[0].notes[0] and not listed(case, own)[0].warnings
    for other in case_of(2, **PARALLEL, axis=17.0), case_of(2, panel=(0, 50), pitch=1.0):
        assert "the other geometry in [instrument] is not used" in listed(other, own)[0].warnings[0]


def test_ranges():
    assert chosen("x", " 1, 8 : , 2:7:2,1", 10).tolist() == [1, 2, 4, 6, 8, 9]
    assert chosen("x", (3, 0), 10).tolist() == [0, 3]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"orbit": "cone", "pitch": 1.0}, "needs instrument.source_distance"),
        ({"orbit": "parallel"}, "needs instrument.pitch"),
        ({"axis": 3.0}, "needs instrument.orbit"),
        (PARALLEL | {"source_distance": 9.0}, "parallel beam has no"),
        (PARALLEL | {"turns": (0, 90)}, "keep one"),
        (PARALLEL | {"tilt": 5.0}, "needs domain.dim = 3"),
        (PARALLEL | {"angle_step": 1.0, "last_angle": 9.0}, "keep one"),
        (PARALLEL, "holds no angles"),
        (PARALLEL | {"angles": (0, 1, 2)}, "has 3 angles, but there are 18 shots"),
        (PARALLEL | {"angle_step": 0.0}, "never moves"),
        (PARALLEL | {"use_shots": "2-9"}, "start:stop"),
        (PARALLEL | {"use_shots": "9:2"}, "is empty"),
        (PARALLEL | {"use_shots": "0:19"}, "run from 0 to 17"),
        (PARALLEL | {"use_shots": "0:2", "angle_step": 10.0}, "at least 3"),
        (PARALLEL | {"binning": 0}, "from 1 up"),
        (PARALLEL | {"binning": 20}, "fewer than 2"),
    ],
)
def test_a_wrong_instrument_is_refused(keys, message):
    with pytest.raises(rt.InputError, match=message):
        rt.reconstruct(case_of(2, **keys), rt.Scan(sinogram=np.zeros((18, 30))))
