"""Everyday mistakes in a scan's set-up are named, and a right set-up draws no warning."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.briefing import data_report
from rtepetsc.diagnosis.frames import comparison
from rtepetsc.diagnosis.rig_warnings import geometry_warnings
from rtepetsc.fitting.data_terms import DataTerms
from rtepetsc.intake import views_of


def oval(width, value=0.03):
    """A body, with two inclusions."""

    def body(x):
        inside = (x[..., 0] / width) ** 2 + (x[..., 1:] ** 2).sum(axis=-1) / 13**2 < 1
        dense, void = ((x[..., [0, -1]] - centre) ** 2 for centre in ([6, 4], [-7, -3]))
        return value * inside * (1 + 2 * (dense.sum(axis=-1) < 16) - (void.sum(axis=-1) < 9))

    return body


ORBIT = rt.Instrument(
    orbit="cone", source_distance=100, panel_distance=50, shots=36, angle_step=10, pixels=(60,), pitch=1.5, axis=27.0
)
CIRCLE = rt.Case(
    cells=(24, 24),
    domain=rt.Domain(2, 20, (-20, 20)),
    scattering=rt.Scattering(0.0),
    absorption=oval(16),
    noise=rt.Noise(photons=2e4),
    instrument=ORBIT,
    solver=rt.Settings(fit_cuts=1, start_cells=8, padding=False),
)
LINE = replace(
    CIRCLE,
    instrument=rt.Instrument(
        panel=(0, 30), pixels=(90,), pitch=1.6, shots=21, first_source=(-45, -70), last_source=(45, -70)
    ),
)


@cache
def simulated(case):
    return rt.simulate(case, comm=MPI.COMM_SELF)


def verdict(case, scan):
    summary = rt.reconstruct(case, scan).summary
    return summary["misfit"]["cause"], " ".join(summary["warnings"])


@pytest.mark.parametrize("case", [CIRCLE, LINE], ids=["circle", "line"])
def test_a_right_set_up_is_silent_and_tries_no_mistake(case, monkeypatch):
    monkeypatch.setattr("rtepetsc.diagnosis.causes.Trials.best", lambda self: pytest.fail("mistakes were tried"))
    assert verdict(case, simulated(case)) == (None, "")


@pytest.mark.parametrize(
    ("case", "width"), [(LINE, 24), (CIRCLE, 24), (CIRCLE, 34)], ids=["line", "circle", "past the panel too"]
)
def test_an_object_that_is_wider_than_the_prism_is_named(case, width):
    wide = replace(case, domain=rt.Domain(2, 36, (-20, 20)), absorption=oval(width))
    cause, text = verdict(case, simulated(wide))
    assert cause == "prism" and "reaches past the prism" in text


@pytest.mark.parametrize(
    ("case", "pixels", "doubt"), [(CIRCLE, 100, None), (CIRCLE, 50, "prism and the panel"), (LINE, 90, "at what depth")]
)
def test_padding_is_honoured_and_warned_of_only_where_the_data_do_not_fix_the_image(case, pixels, doubt):
    instrument = replace(case.instrument, pixels=(pixels,), axis=None)
    case = replace(case, cells=(16, 16), instrument=instrument, solver=replace(case.solver, padding=None))
    scan = simulated(replace(case, domain=rt.Domain(2, 36, (-20, 20)), absorption=oval(34)))
    result = rt.reconstruct(replace(case, solver=replace(case.solver, diagnostics=False)), scan)
    warnings = rt.diagnose(case, scan, result).summary["warnings"]
    assert result.summary["padding"]["kept"] and [str(doubt) in text for text in warnings] == [True] * bool(doubt)


def test_a_slab_without_end_is_put_down_to_the_prism_and_not_to_the_pitch():
    slab = replace(LINE, domain=rt.Domain(2, 90, (-20, 20)), absorption=oval(1e3))
    cause, text = verdict(LINE, simulated(slab))
    assert cause in ("prism", None) and "prism" in text and "pitch" not in text


@pytest.mark.parametrize(("function", "advice"), [(np.log, "sign reversed"), (np.asarray, "read as I / I0")])
def test_a_sinogram_that_is_not_one_is_named(function, advice):
    scan = simulated(CIRCLE)
    summary = rt.reconstruct(CIRCLE, rt.Scan(sinogram=function(scan.frames / scan.flat))).summary
    assert summary["misfit"]["cause"] == "sinogram" and advice in summary["warnings"][0]
    assert summary["misfit"]["noise"] < 0.02


def test_one_flat_for_a_moving_source_is_named():
    scan = simulated(LINE)
    assert verdict(LINE, replace(scan, flat=scan.flat[3]))[0] == "flat"


def test_a_reversed_rotation_is_named_where_the_axis_is_off_centre():
    backwards = replace(CIRCLE, instrument=replace(ORBIT, angle_step=-10))
    cause, text = verdict(backwards, replace(simulated(CIRCLE), vectors=None))
    assert cause == "mirror" and "turning the other way" in text


def test_a_wrong_axis_is_named_with_its_distance():
    cause, text = verdict(
        replace(CIRCLE, instrument=replace(ORBIT, axis=30.0)), replace(simulated(CIRCLE), vectors=None)
    )
    assert cause == "shift" and float(re.search(r"centre (\S+) columns", text)[1]) == pytest.approx(3, abs=0.3)


def test_a_hardened_beam_is_named_until_its_response_is_fitted():
    scan = simulated(replace(CIRCLE, absorption=oval(16, 0.06), noise=rt.Noise(photons=1e9)))
    light = 2e4 * ((scan.frames / scan.flat)[..., None] ** [0.5, 2.0]).mean(axis=-1)
    scan = replace(scan, frames=np.random.default_rng(0).poisson(light), flat=np.full(60, 2e4))
    cause, text = verdict(CIRCLE, scan)
    assert cause == "hardening" and "solver.fit_response" in text
    cured = rt.reconstruct(replace(CIRCLE, solver=replace(CIRCLE.solver, fit_response=True)), scan)
    assert not cured.summary["warnings"] and not rt.diagnose(CIRCLE, scan, cured).summary["warnings"]


def test_an_image_of_other_data_is_blamed_and_the_set_up_is_not():
    result = rt.reconstruct(CIRCLE, simulated(CIRCLE))
    found = rt.diagnose(CIRCLE, simulated(replace(CIRCLE, absorption=oval(8))), result).summary
    assert found["misfit"]["cause"] is None and "the set-up can explain them" in found["warnings"][0]


def test_a_panel_that_sees_little_of_the_prism_draws_a_warning():
    def warnings(pitch):
        case, scan = replace(CIRCLE, instrument=replace(ORBIT, pitch=pitch)), replace(simulated(CIRCLE), vectors=None)
        return " ".join(geometry_warnings(views_of(case, scan, MPI.COMM_SELF)))

    assert "unit of the pitch" in warnings(0.15) and not warnings(0.6)


def test_each_view_of_a_circle_names_its_own_shots():
    named = []
    for view in views_of(CIRCLE, simulated(CIRCLE), MPI.COMM_SELF):
        runs = re.findall(r"(\d+)(?: to (\d+))?", view.name.partition("shots")[2])
        named += [shot for first, last in runs for shot in range(int(first), int(last or first) + 1)]
    assert sorted(named) == list(range(36))


def test_the_flaws_of_a_circle_are_those_of_all_its_views():
    scan = simulated(CIRCLE)
    frames = scan.frames.copy()
    frames[[2, 11, 20, 29]], frames[:, 5] = 0, 0
    report = data_report(views_of(CIRCLE, replace(scan, frames=frames), MPI.COMM_SELF))
    flaws = {flaw["kind"]: (flaw["count"], sorted(flaw["where"])) for flaw in report["flaws"]}
    assert len(report["views"]) == 4
    assert flaws == {"failed shots": (4, [[2], [11], [20], [29]]), "dead detectors": (1, [[5]])}


def test_a_saved_result_gets_the_verdict_of_its_run():
    scan = simulated(CIRCLE)
    askew = replace(CIRCLE, instrument=replace(ORBIT, axis=28.0), solver=replace(CIRCLE.solver, fit_geometry=True))
    result = rt.reconstruct(askew, replace(scan, vectors=None))
    again = rt.diagnose(askew, replace(scan, vectors=None), result)
    assert again.summary["misfit"]["rms"] == pytest.approx(result.summary["misfit"]["rms"], rel=0.01)
    assert again.fields["resolution"] == pytest.approx(result.fields["resolution"], abs=0.01)


@pytest.mark.parametrize(("cells", "label"), [(8, "column, binned"), (32, "column")])
def test_the_frame_says_binned_only_if_it_is(cells, label):
    case = replace(CIRCLE, cells=(cells, cells))
    final = DataTerms(views_of(case, simulated(CIRCLE), MPI.COMM_SELF), case.grid).evaluate(np.zeros(case.cells))
    assert comparison(final)["axes"][0] == label


def rolled(comm):
    """A line in 3-D, whose panel the vectors roll by 5 degrees. The image is nil, so that only the trials work."""
    line = {"first_source": (-45, 0, -70), "last_source": (45, 0, -70), "shots": 9}
    panel = rt.Instrument(panel=(0, 0, 30), pixels=(36, 18), pitch=4.0, **line)
    case = replace(CIRCLE, cells=(10, 10, 10), domain=rt.Domain(3, 20, (-20, 20)), instrument=panel)
    scan, (cos, sin) = simulated(case), (np.cos(np.radians(5)), np.sin(np.radians(5)))
    vectors = scan.vectors.reshape(-1, 4, 3).copy()
    vectors[:, 2:] = [[cos, sin], [-sin, cos]] @ vectors[:, 2:]
    box = (*case.grid.whole[:2], slice(0, 10 * (comm.rank == 0)))
    nil = rt.Result(case.grid, box, {"mu_a": np.zeros(case.cells)[box]}, {}, comm)
    return rt.diagnose(replace(case, instrument=rt.Instrument()), replace(scan, vectors=vectors), nil).summary


def test_a_rolled_panel_is_named_alike_on_one_rank_and_two(mpirun):
    program = "import sys; sys.path.insert(0, sys.argv[1]); from test_causes import *; found = rolled(MPI.COMM_WORLD)\n"
    program += "if MPI.COMM_WORLD.rank == 0: print(json.dumps(found))"
    done = mpirun(2, "-m", "mpi4py", "-c", program, __file__.rpartition("/")[0])
    assert done.returncode == 0, done.stderr
    for summary in rolled(MPI.COMM_SELF), json.loads(done.stdout):
        assert summary["misfit"]["cause"] == "roll"
        assert float(re.search(r"by (\S+) degrees", summary["warnings"][0])[1]) == pytest.approx(-5, abs=0.5)
