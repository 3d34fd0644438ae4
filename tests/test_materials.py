"""The fit of shapes: its mathematics, its results under each model, and its warnings."""

import json
from dataclasses import replace
from functools import cache

import meshio
import numpy as np
import pytest
from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.distribution.regridding import as_image
from rtepetsc.experiment.geometry import Grid, lattice
from rtepetsc.experiment.settings import Reasons
from rtepetsc.fitting.data_terms import DataTerms
from rtepetsc.intake import views_of
from rtepetsc.materials import verdict
from rtepetsc.materials.bodies import bodies
from rtepetsc.materials.level_sets import Drawing, LevelSets, Shape
from rtepetsc.materials.marquardt import system_for
from rtepetsc.materials.settings import search_for
from rtepetsc.materials.splines import BENDING, TWISTING, Splines
from rtepetsc.materials.stage import Stage
from rtepetsc.materials.starts import Starts
from rtepetsc.numerics.options import defaults
from rtepetsc.runtime.progress import Progress
from rtepetsc.studies.common import ALONE, distance, truth

PANEL = rt.Instrument(panel=(0, 2.2), pixels=(60,), pitch=(0.06,))
DISC = rt.Ball((0.1, 1.5), 0.22, 3.0)
PAIR = rt.Overlay([rt.Ball((-0.2, 1.55), 0.17, 2.0), rt.Ball((0.22, 1.42), 0.14, 5.0)])


def case_of(absorption=DISC, cells=(16, 16), scattering=None, instrument=None, **solver):
    return rt.Case(
        cells=cells,
        domain=rt.Domain(len(cells)),
        sources=rt.Sources(count=13, half_length=0.9),
        scattering=scattering or rt.Scattering(mu_s=2.0, normalize=True),
        instrument=instrument or rt.Instrument(),
        absorption=absorption,
        solver=rt.Settings(**{"materials": 1, "shape_starts": 2, "fit_cuts": 1, "diagnostics": False} | solver),
    )


def direct(absorption=DISC, **solver):
    return case_of(absorption, (24, 24), rt.Scattering(mu_s=0.0), PANEL, **solver)


def solid(**solver):
    panel = rt.Instrument(panel=(0, 0, 2.2), pixels=(36, 16), pitch=(0.1, 0.09))
    return case_of(rt.Ball((0.05, 0.0, 1.5), 0.3, 3.0), (12, 10, 12), rt.Scattering(mu_s=0.0), panel, **solver)


@cache
def solved(name):
    return rt.run(CASES[name])


CASES = {
    "the paper's model": case_of(),
    "two views": case_of(cells=(16, 12), instrument=rt.Instrument(turns=(0, 90)), shape_starts=1),
    "direct light": direct(),
    "physical scattering": case_of(DISC, (16, 16), rt.Scattering(mu_s=1.0, model="physical"), PANEL, shape_starts=1),
    "3-D": solid(shape_starts=1),
}


def knots(spans):
    """The places at which the splines peak, with an image's axes."""
    axes = [edges[0] + (np.arange(len(edges) + 2) - 1) * h for edges, h in zip(spans.edges, spans.spacing, strict=True)]
    return np.moveaxis(lattice(axes), 0, -2)


@pytest.mark.parametrize(("dim", "volume"), [(2, np.pi * 0.3**2), (3, 4 / 3 * np.pi * 0.3**3)])
def test_a_quadratic_level_set_draws_a_ball_of_the_right_volume_and_area(dim, volume):
    case = rt.Case(cells=(32,) * dim, domain=rt.Domain(dim))
    spans, centre = Grid(case.domain, (16,) * dim), np.array([0.1, *[0.05] * (dim - 2), 1.45])
    squares = ((knots(spans) - centre) ** 2).sum(axis=-1) - dim / 3 / 16**2  # a spline's variance is 1/3 span^2
    shape = Shape(16 * (0.3**2 - squares)[None] / 0.6, np.array([2.0]), 0.5)
    drawing = Drawing(LevelSets(case, Splines(spans, ALONE), case.grid), shape)
    assert drawing.image.mean() == pytest.approx(2 * volume, rel=3e-3)
    assert drawing.grey == pytest.approx(dim * volume / 0.3 * 16 ** (dim - 1), rel=5e-3)
    assert drawing.softness() == pytest.approx(1, abs=0.1)
    (body,) = bodies(drawing.image > 1, case.grid, ALONE)
    assert body["volume"] == pytest.approx(volume, rel=0.02) and body["centre"] == pytest.approx(centre, abs=5e-3)


def test_the_roughness_has_its_closed_form_on_a_cosine():
    splines = Splines(Grid(rt.Domain(3), (5, 4, 6)), ALONE)
    waves = [np.pi * k / n for k, n in zip((1, 3, 2), splines.slabs.shape, strict=True)]
    mode = np.cos(waves * (np.moveaxis(np.indices(splines.slabs.shape), 0, -1) + 0.5)).prod(axis=-1)
    value = np.sum(2 - 2 * np.cos(waves))
    assert splines.rough(mode) == pytest.approx((BENDING * value**2 + TWISTING * value**3) * mode, abs=1e-12)


def staged(case):
    """A stage that has linearised at a shape which is somewhat off, and its cost."""
    views, lateral = views_of(case, rt.simulate(case), ALONE), np.arange(case.domain.dim) < case.domain.dim - 1
    search = search_for(case, views[0].model.defaults, case.grid, lateral, Reasons(case.solver))
    starts = Starts(search, Splines(search.spans, ALONE), as_image(truth(case)), None)
    stage, (_, shape) = Stage(views, 1.0, search, case.grid, starts, None), starts.first(3)
    point, _ = stage.linearised(shape._replace(width=1.0))
    return replace(stage.cost(1.1 * shape.values), tether=50.0), point.drawing.shape


@pytest.mark.parametrize(
    "case",
    [case_of(PAIR, materials=2), direct(PAIR, materials=2, clear=rt.Block((-0.5, 1), (0.5, 1.4), 1)), solid()],
    ids=["factored", "matrix-free", "3-D"],
)
def test_the_gradient_and_the_sensitivity_are_derivatives(case):
    cost, shape = staged(case)
    point, random = cost.at(shape), np.random.default_rng(0)
    step, sensitivity = random.standard_normal(cost.unknowns.size), cost.data.sensitivity(point.drawing, cost.unknowns)
    ahead, behind = (cost.at(cost.unknowns.moved(shape, size * step)) for size in (5e-3, -5e-3))
    assert cost.gradient(point, sensitivity) @ step == pytest.approx((ahead.cost - behind.cost) / 2e-2, rel=5e-3)
    assert distance(sensitivity.forward(step), (ahead.residual - behind.residual) / 1e-2) < 2e-3
    weights = random.standard_normal(len(point.residual))
    assert sensitivity.back(weights) @ step == pytest.approx(weights @ sensitivity.forward(step), rel=1e-3)


def test_a_factored_step_solves_the_damped_system():
    cost, shape = staged(case_of(PAIR, materials=2))
    point, right = cost.at(shape), np.random.default_rng(0).standard_normal(cost.unknowns.size)
    with system_for(cost) as system:
        sensitivity = system.move_to(point)
        system.damp(0.5)
        step = system.solve(right)
    assert distance(cost.curvature(point, sensitivity, step) + 0.5 * step, right) < 1e-6


@pytest.mark.parametrize("turn", [0, 90])
def test_products_in_lanes_equal_those_one_by_one(turn):
    case, random = case_of(cells=(8, 6), instrument=rt.Instrument(turns=(turn,))), np.random.default_rng(0)
    (operator,) = DataTerms(views_of(case, rt.simulate(case), ALONE), Grid(case.domain, (16, 12))).operators
    operator.linearise(random.random((12, 16), "f4"))
    changes, weights = (random.random((18, *slabs.local), "f4") for slabs in (operator.cells, operator.slabs))
    assert distance(operator.tangents(changes), [operator.tangent(each) for each in changes]) < 1e-5
    assert distance(operator.adjoints(weights), np.stack([operator.adjoint(each) for each in weights], -1)) < 1e-5


@pytest.mark.parametrize("name", CASES)
def test_a_ball_comes_back_with_its_value_volume_and_centre(name):
    result, ball = solved(name), CASES[name].absorption
    (material,), true = result.summary["shapes"]["materials"], result.fields["mu_a_true"]
    (body,) = material["bodies"]
    assert distance(result.fields["mu_a"], true) < 0.7 * distance(result.fields["mu_a_cells"], true)
    assert abs(material["value"] - 3) < 3 * material["spread"] < 1
    assert body["volume"] == pytest.approx(true.mean() / 3, rel=0.1)
    assert body["centre"] == pytest.approx(ball.centre, abs=0.01)
    assert not result.summary["warnings"]


def test_two_materials_are_told_apart_and_one_is_too_few():
    data = rt.simulate(direct(PAIR))
    two, one = (rt.reconstruct(direct(materials=count), data).summary for count in (2, 1))
    faint, dense = two["shapes"]["materials"]
    assert (faint["value"], dense["value"]) == pytest.approx((2, 5), rel=0.16)
    assert dense["bodies"][0]["centre"] == pytest.approx((0.22, 1.42), abs=0.01)
    assert not two["warnings"] and any("so few materials" in text for text in one["warnings"])


def test_known_levels_ask_for_shapes_in_2d_and_are_written_as_given():
    result = rt.run(direct(materials=None, levels=(0.0, 3.05)))
    (material,) = result.summary["shapes"]["materials"]
    assert result.fields["mu_a"].max() == pytest.approx(3.05) and 2.95 < material["best_fit"] < 3.05
    assert direct(materials=0, shape_starts=None, levels=(0.0, 3.0)).materials == 0
    assert solid(materials=None, levels=(0.0, 3.0)).materials == 0


def test_levels_alone_keep_the_cells_of_a_smooth_object():
    result = rt.run(direct(rt.Bump((0, 1.5), 0.4, 3.0), materials=None, levels=(0.0, 3.0), shape_spans=4))
    assert not result.summary["shapes"]["kept"] and "level_set_1" not in result.fields


def test_an_empty_prism_has_no_bodies(tmp_path):
    vectors = rt.simulate(direct()).vectors
    result = rt.reconstruct(direct(), rt.Scan(vectors=vectors, sinogram=np.zeros((len(vectors), 60))))
    result.save(tmp_path, pictures=False)
    assert not result.fields["mu_a"].any() and not result.summary["shapes"]["materials"][0]["bodies"]


def test_the_paper_s_letter_has_its_crossbar():
    case = rt.Case(cells=(32, 32), absorption=rt.Letter("A", 5.0), solver=replace(case_of().solver, shape_starts=1))
    result = rt.run(case)
    counter, gap = result.sample([[0, 1.53], [0, 1.27]])
    crossbar = result.sample([[0, y] for y in np.linspace(1.37, 1.45, 9)])  # across the true bar's thickness
    assert result.summary["errors"]["relative_l2"] < 0.3 and max(counter, gap) < 1
    assert crossbar.max() > 4 and crossbar.mean() > 2.5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"disagreement": 0.5}, "the shape is in doubt"),
        ({"softness": 3.0}, "wide grey edges"),
        ({"misfit": 1.6, "cell_misfit": 1.0}, "the held-out misfit is"),
        ({"materials": [{"value": 3.0, "best_fit": 4.0, "spread": 0.0, "bodies": []}]}, "pull the level 3 to 4"),
    ],
)
def test_a_doubt_draws_its_warning(change, words):
    progress = Progress(ALONE)
    verdict.announce(solved("direct light").summary["shapes"] | change, progress)
    (warning,) = progress.record["warnings"]
    assert words in warning


def test_the_disagreement_shows_where_a_flat_layer_could_lie():
    case = replace(direct(rt.Block((-0.5, 1.45), (0.5, 1.55), 3.0), shape_starts=4), sources=rt.Sources(0.1, count=9))
    result = rt.run(replace(case, noise=rt.Noise(white=0.02)))
    assert result.fields["disagreement"].max() > 0.5 * result.fields["mu_a"].max()
    assert any("the shape is in doubt" in text for text in result.summary["warnings"])


def enclosed(mesh):
    """The signed volume inside closed triangles."""
    return np.linalg.det(mesh.points[mesh.cells_dict["triangle"]].astype(float)).sum() / 6


def test_surfaces_are_closed_face_outwards_and_end_at_the_prism(tmp_path, monkeypatch):
    monkeypatch.setattr("rtepetsc.io.results.surfaces.BLOCK", 3 * 20 * 18)
    grid = Grid(rt.Domain(3), (20, 18, 22))
    points = lattice(grid.centres)
    fields = {"level_set_1": 0.3 - np.linalg.norm(points - (0, 0.1, 1.6), axis=-1), "level_set_2": 1.2 - points[..., 2]}
    rt.Result(grid, grid.whole, fields, {}, ALONE).save(tmp_path, pictures=False, exports=["stl"])
    mesh = meshio.read(tmp_path / "surfaces.vtu")
    triangles, (materials,) = mesh.cells_dict["triangle"], mesh.cell_data["material"]
    volumes = [enclosed(meshio.Mesh(mesh.points, {"triangle": triangles[materials == k]})) for k in (1, 2)]
    assert volumes == pytest.approx([4 / 3 * np.pi * 0.3**3, 0.2], rel=0.03)
    edges = {tuple(edge) for edge in np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=-1).reshape(-1, 2)}
    assert edges == {(end, start) for start, end in edges} and grid.domain.holds(mesh.points).all()
    assert enclosed(meshio.read(tmp_path / "surfaces.stl")) == pytest.approx(sum(volumes), rel=1e-5)


def test_an_outline_is_saved_and_goes_with_its_result(tmp_path):
    solved("direct light").save(tmp_path)
    radii = np.linalg.norm(meshio.read(tmp_path / "surfaces.vtu").points[:, :2] - DISC.centre, axis=1)
    assert radii == pytest.approx(DISC.radius, abs=0.015)
    assert json.loads((tmp_path / "summary.json").read_text())["format_version"] == 3
    plain = replace(solved("direct light"), fields={"mu_a": solved("direct light").fields["mu_a"]})
    plain.save(tmp_path, overwrite=True, pictures=False)
    assert not (tmp_path / "surfaces.vtu").exists()
    for result, words in (plain, "set solver.materials"), (solved("direct light"), "STL holds 3-D surfaces"):
        with pytest.raises(rt.InputError, match=words):
            result.save(tmp_path, overwrite=True, exports=["stl"])


@pytest.mark.parametrize("name", ["direct light", "3-D"])
def test_a_search_that_stops_at_every_step_ends_the_same(tmp_path, name):
    data, stages = rt.simulate(CASES[name]), []
    while (result := rt.reconstruct(CASES[name], data, checkpoint=tmp_path, wall_time=0)).summary["interrupted"]:
        stages.append(json.loads((tmp_path / "checkpoint.json").read_text())["state"]["stage"])
        assert len(stages) < 60
    assert stages.count("shapes") >= 3
    assert distance(result.fields["mu_a"], solved(name).fields["mu_a"]) < 1e-3


RANKS = """
import sys, rtepetsc as rt
sys.path.insert(0, sys.argv[1])
from test_materials import CASES
rt.run(CASES[sys.argv[2]], checkpoint=sys.argv[3] + "/checkpoint").save(sys.argv[3], pictures=False)
"""


@pytest.mark.parametrize(("name", "ranks"), [("the paper's model", 3), ("3-D", 3)])
def test_rank_counts_agree_and_share_checkpoints(mpirun, tmp_path, request, name, ranks):
    done = mpirun(ranks, "-c", RANKS, request.path.parent, name, tmp_path)
    assert done.returncode == 0, done.stderr
    parallel = rt.load_result(tmp_path)
    resumed = rt.reconstruct(CASES[name], rt.simulate(CASES[name]), checkpoint=tmp_path / "checkpoint")
    assert distance(parallel.fields["mu_a"], solved(name).fields["mu_a"]) < 0.02
    assert distance(parallel.fields["mu_a"], resumed.fields["mu_a"]) < 1e-4
    (found,), (wanted,) = (each.summary["shapes"]["materials"][0]["bodies"] for each in (parallel, resumed))
    assert found["volume"] == pytest.approx(wanted["volume"], rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"materials": 5}, "from 0 to 4"),
        ({"materials": True}, "whole number"),
        ({"materials": 1.5}, "whole number"),
        ({"materials": 2, "levels": (0, 1)}, "needs 3 levels"),
        ({"shape_spans": 20}, "needs solver.materials"),
        ({"materials": 1, "shape_starts": 0}, "from 1 to"),
        ({"materials": 1, "second_stage": "never"}, "needs the second stage"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(rt.InputError, match=words):
        rt.estimate(rt.Case(cells=(8, 8), solver=rt.Settings(**settings)))


@pytest.mark.parametrize("option", [{"tao_type": "lmvm"}, {"ksp_type": "none-such"}, {"pc_type": "lu"}])
def test_options_that_cannot_serve_are_named(option):
    with defaults("shape_", **option), pytest.raises(rt.InputError, match=f"shape_{next(iter(option))}"):
        rt.run(case_of(cells=(6, 6)), comm=MPI.COMM_SELF)
