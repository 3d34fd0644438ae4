"""Scans from every rig that we serve give an image, on any number of ranks, and the others are refused."""

from dataclasses import replace

import numpy as np
import pytest

import rtepetsc as rt
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.panel import Panel
from rtepetsc.experiment.pose import turning
from rtepetsc.measurement.lines import lines_of
from rtepetsc.numerics.options import defaults
from rtepetsc.studies.common import distance

CLEAR = rt.Scattering(mu_s=0.0)
BALLS = {2: [((-6, 48), 5, 0.06), ((8, 54), 4, 0.1)], 3: [((-6, 2, 48), 5, 0.06), ((8, -3, 54), 4, 0.1)]}


def planned(dim=2, scattering=CLEAR, **instrument):
    """An oblong prism, lit by a line that is not centred."""
    usual = {"first_source": (-25, 0, 0)[:: 4 - dim], "last_source": (35, 0, 0)[:: 4 - dim], "shots": 15}
    usual |= {"panel": (0, 0, 75)[:: 4 - dim], "pixels": (70, 22)[: dim - 1], "pitch": 1.5}
    return rt.Case(
        cells=(20, 10, 14) if dim == 3 else (32, 24),
        domain=rt.Domain(dim, (16.0, 9.0)[: dim - 1], (40.0, 62.0)),
        scattering=scattering,
        absorption=rt.Overlay([rt.Ball(*ball) for ball in BALLS[dim]]),
        instrument=rt.Instrument(**usual | instrument),
    )


def exact(case, vectors, pixels):
    """The sinogram of the balls in closed form, with a little noise."""
    panel = Panel(vectors, *(1, *pixels)[-2:])
    rays = np.array([panel.pixels(shot) - source for shot, source in enumerate(panel.sources)])
    sinogram = np.random.default_rng(0).normal(0, 0.003, rays.shape[:-1])
    for centre, radius, value in BALLS[case.domain.dim]:
        arm = (centre - panel.sources)[:, None, None]
        miss = (arm**2).sum(axis=-1) - (rays * arm).sum(axis=-1) ** 2 / (rays**2).sum(axis=-1)
        sinogram += 2 * value * np.sqrt((radius**2 - miss).clip(0))
    return rt.Scan(vectors=vectors.reshape(len(vectors), -1), sinogram=sinogram.reshape(len(vectors), *pixels))


def error(case, data):
    return distance(rt.reconstruct(case, data).fields["mu_a"], cell_means(case.absorption, case.grid, case.grid.whole))


def arc(case, degrees):
    """A source and a panel that turn round the prism."""
    dim, centre = case.domain.dim, case.domain.centre
    first = np.array([(0, 0, -90), (0, 0, 40), (0.8, 0, 0), (0, 0.8, 0)])[: dim + 1, :: 4 - dim]
    return np.array([first @ turning(angle, dim).T for angle in degrees]) + np.outer([1, 1, 0, 0][: dim + 1], centre)


@pytest.mark.parametrize(("dim", "limit"), [(2, 0.2), (3, 0.3)])
def test_a_simulated_scan_is_reconstructed(dim, limit):
    result = rt.run(planned(dim))
    errors = result.summary["errors"]
    assert errors["relative_l2"] < limit and errors["relative_l2_convexification"] < 0.75
    assert result.summary["converged"] and not result.summary["warnings"]
    assert result.comparison["measured"].shape == result.comparison["predicted"].shape


def test_the_simulation_agrees_with_the_closed_form_and_has_photon_noise():
    case = planned(pixels=(400,), pitch=0.25)
    scan = rt.simulate(case)
    mean = scan.flat * np.exp(-exact(case, scan.vectors.reshape(-1, 3, 2), (400,)).sinogram)
    assert scan.flat.max() == pytest.approx(case.noise.photons)
    assert np.std((scan.frames - mean) / np.sqrt(mean + (0.003 * mean) ** 2)) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("start", "span", "views", "limit"), [(20, 70, 1, 0.2), (200, 120, 2, 0.15), (0, 356, 4, 0.12)]
)
def test_sources_on_an_arc_at_any_orientation(start, span, views, limit):
    case = planned()
    vectors = arc(case, np.random.default_rng(0).permutation(np.linspace(start, start + span, span // 4 + 1)))
    assert len(lines_of(Panel(vectors, 1, 90), case.domain)) == views
    assert error(case, exact(case, vectors, (90,))) < limit


def test_uneven_sources_and_a_panel_that_misses_part_of_the_shadow():
    case = planned()
    vectors = case.instrument.vectors(case.domain, case.sources, 0)
    vectors[:, 0, 0] = -25 + 60 * np.sort(np.random.default_rng(0).random(15))
    assert error(case, exact(case, vectors, (40,))) < 0.37


def test_a_second_line_across_the_first_improves_the_image():
    case = planned(3)
    one = case.instrument.vectors(case.domain, case.sources, 0)
    other = one.copy()
    other[:, 0, :2] = np.outer(np.linspace(-30, 30, 15), [0.2, 1])
    both = np.concatenate([one, other])
    assert [len(line.shots) for line in lines_of(Panel(both, 44, 70), case.domain)] == [15, 15]
    assert error(case, exact(case, both, (44, 70))) < error(case, exact(case, one, (44, 70)))


def test_the_response_is_applied_and_the_instrument_stands_in_for_vectors():
    case = planned(response=(0.0, 1.1, 0.4))
    scan = replace(rt.simulate(case), vectors=None)
    assert error(case, scan) < error(planned(), rt.simulate(planned())) + 0.07 < error(planned(), scan)


def test_a_scan_under_the_papers_model():
    case = planned(scattering=rt.Scattering(mu_s=0.1, normalize=True, length=60.0), pixels=(140,), pitch=0.9)
    assert rt.run(case).summary["errors"]["relative_l2"] < 0.35


def test_known_levels_are_taken():
    case = replace(planned(first_source=(-10, 0), last_source=(10, 0)), absorption=rt.Block((-7, 46), (5, 55), 0.08))
    plain, known = (
        rt.run(replace(case, solver=rt.Settings(levels=levels, materials=0))) for levels in (None, (0.0, 0.08))
    )
    assert known.summary["errors"]["relative_l2"] < 0.16
    on_level = [np.isclose(result.fields["mu_a"], 0.08, atol=1e-4).sum() for result in (plain, known)]
    assert on_level[1] > 50 > 2 * on_level[0]


def test_an_orbit_in_3d_is_fitted_from_nothing():
    case = planned(3)
    scan = exact(case, arc(case, np.arange(0, 360, 15)), (30, 44))
    assert error(case, scan) < 0.2
    for changes, message in [
        ({"solver": rt.Settings(second_stage="never")}, "convexification needs sources on lines"),
        ({"scattering": rt.Scattering(0.1)}, "the paper's model of scattering needs sources on a line"),
    ]:
        with pytest.raises(rt.InputError, match=message):
            rt.reconstruct(replace(case, **changes), scan)


@pytest.mark.parametrize(
    ("dim", "change", "message"),
    [
        (2, lambda case, vectors: vectors + np.outer([1, 0, 0], [0, 50]), "is in the prism"),
        (2, lambda case, vectors: vectors - np.outer([0, 1, 0], [0, 50]), "between the source and the prism"),
        (2, lambda case, vectors: vectors + np.outer([0, 1, 0], [900, 0]), "misses the panel"),
        (2, lambda case, vectors: vectors[[0] * 5], "never moves"),
    ],
)
def test_a_rig_that_cannot_be_served_is_refused(dim, change, message):
    case = planned(dim)
    vectors = change(case, case.instrument.vectors(case.domain, case.sources, 0))
    with pytest.raises(rt.InputError, match=message):
        rt.reconstruct(case, exact(case, vectors, (8, 8)[: dim - 1]))


@pytest.mark.parametrize(("dim", "turns", "ranks"), [(2, (0, 50), 3), (3, (0, 90), 2), (3, (30,), 5)])
def test_rank_counts_agree(mpirun, tmp_path, dim, turns, ranks):
    """With short rounds, since ranks that share a core are slow to exchange. benchmarks/speed.py runs whole ones."""
    script = f"import sys; sys.path.insert(0, {str(__file__.rpartition('/')[0])!r}); from test_scans import *\n"
    script += f"rt.run(planned({dim}, turns={turns})).save('out', pictures=False)"
    done = mpirun(ranks, "-c", script, cwd=tmp_path, timeout=400, env={"PETSC_OPTIONS": "-fit_tao_max_it 20"})
    assert done.returncode == 0, done.stderr
    with defaults("fit_", tao_max_it=20):
        serial = rt.run(planned(dim, turns=turns))
    for name, field in serial.fields.items():
        assert distance(rt.load_result(tmp_path / "out").fields[name], field) < 1e-3, name
