"""The physical model against closed forms, conservation laws and tabulated values."""

import numpy as np
import pytest
from mpi4py import MPI

from rtepetsc.distribution.slabs import image_slabs
from rtepetsc.errors import InputError
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.geometry import Domain, Grid, lattice
from rtepetsc.experiment.instrument import Instrument
from rtepetsc.experiment.orbit import orbit_panel
from rtepetsc.experiment.panel import Panel
from rtepetsc.experiment.scattering import Scattering
from rtepetsc.measurement.counts import panel_slabs
from rtepetsc.transport.direct.operator import projector
from rtepetsc.transport.physical import resolution
from rtepetsc.transport.physical.beams import open_beam
from rtepetsc.transport.physical.operator import Physical
from rtepetsc.transport.physical.resolution import Effort, limits


def prism(dim):
    return Grid(Domain(dim, (0.6, 0.4)[: dim - 1], (1.0, 2.0)), (18, 12, 15) if dim == 3 else (36, 30))


def rig(dim, shots=3, moving=False, rows=10):
    """Sources below the prism, not in a plane of symmetry, and a panel above it that may tilt from shot to shot."""
    vectors = []
    for x in np.linspace(-0.9, 0.5, shots):
        tilt = 0.1 * x * moving
        vectors.append([[x, 0.1, 0], [0.1, 0, 2.4], [0.1, 0, 0.1 * tilt], [0, 2 / rows, 0]])
    vectors = np.array(vectors)
    return Panel(vectors, rows, 24) if dim == 3 else Panel(vectors[:, :3, ::2].copy(), 1, 24)


def orbit(dim, beam, angles, distance=1.1, rows=20, **keys):
    """The prism's corners are 0.781 from the axis."""
    source = 2.0 if beam == "cone" else None
    instrument = Instrument(orbit=beam, source_distance=source, panel_distance=distance, pitch=(0.1, 2 / rows), **keys)
    return orbit_panel(instrument, prism(dim).domain, np.array(angles, float), rows if dim == 3 else 1, 24)


def physical(grid, panel, mu_s, g, fineness=1.0, comm=MPI.COMM_SELF):
    slabs = panel_slabs(panel, comm)
    return Physical(grid, panel, slabs, Scattering(mu_s, g, model="physical"), fineness)


def image(grid, field):
    return np.ascontiguousarray(np.moveaxis(cell_means(field, grid, grid.whole), 0, -1), np.float32)


def blob(x):
    return 2 * np.exp(-((x[..., 0] - 0.15) ** 2 + (x[..., -1] - 1.6) ** 2 + (x[..., 1:-1] ** 2).sum(axis=-1)) / 0.06)


def scattered(model, mu_a):
    """The scattered light, in units of the open beam."""
    return np.exp(model.linearise(mu_a)) * (1 - model.direct_share)


def chords(domain, starts, ends):
    """The length of each segment within the prism."""
    with np.errstate(divide="ignore"):
        t = (np.transpose(domain.spans)[:, None] - starts) / (ends - starts)
    return (t.max(0).min(-1).clip(max=1) - t.min(0).max(-1).clip(0)).clip(0) * np.linalg.norm(ends - starts, axis=-1)


@pytest.mark.parametrize(
    ("panel", "g", "rms"),
    [
        (rig(2, 1), 0.0, 0.015),
        (rig(2, 1), 0.8, 0.015),
        (rig(3, 1, rows=24), 0.6, 0.015),
        (rig(3, 1, rows=24), -0.4, 0.015),
        (orbit(2, "parallel", [125]), 0.7, 0.015),
        (orbit(3, "parallel", [90]), 0.6, 0.015),
        (orbit(3, "parallel", [200], tilt=25), 0.6, 0.015),
        (orbit(3, "cone", [290, 100], 1.2, tilt=-20, rise=0.5, roll=10)[:1], 0.6, 0.025),  # sees sides edge on
    ],
)
def test_thin_medium_gives_single_scattering(panel, g, rms):
    dim, mu_s, mu_a = panel.dim, 1e-3, 0.7
    grid, normal = prism(dim), panel.normals[0]
    found = scattered(physical(grid, panel, mu_s, g), image(grid, mu_a))[::3, 0, ::3].ravel()
    pixels = panel.pixels(0)[::3, ::3].reshape(-1, dim)
    cells = Grid(grid.domain, (20, 14, 18) if dim == 3 else (90, 75))
    x, exact = lattice(cells.centres).reshape(-1, dim), []
    source = panel.sources[0] if panel.point_sources else x - panel.vectors[0, 0]
    for pixel in pixels:
        r, s = np.linalg.norm(x - source, axis=1), np.linalg.norm(pixel - x, axis=1)
        cosine = ((x - source) * (pixel - x)).sum(axis=1) / (r * s)
        law = (1 - g * g) / (2 * np.pi * (dim - 1) * (1 + g * g - 2 * g * cosine) ** (dim / 2))
        kept = np.exp(-mu_a * (chords(grid.domain, source, x) + chords(grid.domain, x, pixel)))
        beam = r ** (1 - dim) if panel.point_sources else 1.0
        exact.append(mu_s * cells.spacing.prod() * (beam * law * kept * ((pixel - x) @ normal) / s**dim).sum())
    error = found * (open_beam(panel, 0, pixels) if panel.point_sources else 1.0) / exact - 1
    assert np.sqrt(np.mean(error**2)) < rms


@pytest.mark.parametrize(("dim", "mu_s", "g"), [(2, 5.0, 0.0), (2, 5.0, 0.9), (3, 4.0, 0.7)])
def test_all_light_that_is_scattered_leaves(dim, mu_s, g):
    """Panels close a box about the prism and the source, and so each has its own pose."""
    grid, source, n = prism(dim), np.array([-0.3, 0.1, 0.5])[[0, *range(4 - dim, 3)]], 40
    centre, axes = grid.domain.centre, np.eye(dim)
    walls = [
        [source, centre + side * 1.2 * axes[axis], *np.delete(axes, axis, 0) * 2.4 / n]
        for axis in range(dim)
        for side in (-1, 1)
    ]
    panel = Panel(np.array(walls), n if dim == 3 else 1, n)
    model = physical(grid, panel, mu_s, g, 0.7)
    light = scattered(model, image(grid, 0.0))
    beams = np.stack([open_beam(panel, shot, panel.pixels(shot)) for shot in range(2 * dim)], axis=1)
    taken = beams * (1 - np.exp(model.predict(image(grid, 0.0))) * model.direct_share)
    assert (beams * light).sum() == pytest.approx(taken.sum(), rel=0.01)


@pytest.mark.parametrize("dim", [2, 3])
def test_source_and_detector_can_change_places(dim):
    """Far from the prism all its light meets a pixel square on, so a pixel reads as an isotropic detector does."""
    grid, ends = prism(dim), np.array([[-10.0, 0, -20], [25.0, 0, 12]])
    vectors = []
    for source, centre in (ends, ends[::-1]):
        x, _, y = (centre - [0, 0, 1.5]) / np.linalg.norm(centre - [0, 0, 1.5])
        vectors.append([source, centre, [0.01 * y, 0, -0.01 * x], [0, 0.01, 0]])
    panel = Panel(np.array(vectors), 2, 2) if dim == 3 else Panel(np.array(vectors)[:, :3, ::2].copy(), 1, 2)
    model = physical(grid, panel, lambda x: 2.5 + 2 * x[..., 0], 0.5)
    there, back = scattered(model, image(grid, blob))[0, :, 0] * [open_beam(panel, i, panel.centres[i]) for i in (0, 1)]
    assert there > 0
    assert there == pytest.approx(back, rel=0.01)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_parallel_beam_is_the_limit_of_a_distant_source(dim):
    """The panel is oblique to the beam, and the law has a peak, so that there is a halo."""
    grid, mu_a, panel = prism(dim), image(prism(dim), blob), orbit(dim, "parallel", [0, 140], 1.5)
    panel.vectors[:, 2] += 0.03 * panel.normals
    wanted, errors = physical(grid, panel, 3.0, 0.9, 0.4).predict(mu_a), []
    for distance in 100, 1000:
        vectors = panel.vectors.copy()
        vectors[:, 0] = grid.domain.centre - distance * panel.directions(grid.domain.centre)
        found = physical(grid, Panel(vectors, panel.rows, panel.columns), 3.0, 0.9, 0.4).predict(mu_a)
        errors.append(np.sqrt(np.mean((found - wanted) ** 2)))
    assert errors[1] < min(errors[0] / 3, 0.005)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_panel_that_grazes_a_corner_gets_the_light_of_one_just_behind(dim):
    grid, angle = prism(dim), np.degrees(np.arctan2(0.6, 0.5))
    touching, behind = (
        scattered(physical(grid, orbit(dim, "cone", [angle], distance), 3.0, 0.7, 0.6), image(grid, blob))
        for distance in np.hypot(0.6, 0.5) + np.array([0, 0.005])
    )
    assert abs(touching - behind).max() < 0.02 * behind.max()


def test_shots_do_not_depend_on_their_batch():
    grid, panel = prism(2), orbit(2, "parallel", np.arange(21) * 17)
    together, apart = (physical(grid, part, 3.0, 0.7, 0.5) for part in (panel, panel[[3, 19]]))
    for method in "linearise", "tangent":
        whole, part = (getattr(model, method)(image(grid, blob)) for model in (together, apart))
        assert whole[:, [3, 19]] == pytest.approx(part, abs=2e-3)


def test_slab_of_van_de_hulst():
    """Optical depth 2, albedo 0.9 and g = 0.75, lit along the normal, with a panel on each face."""
    grid, steps = Grid(Domain(3, 15.0, (0.0, 2.0)), (12, 12, 8)), [[0.1, 0, 0], [0, 0.1, 0]]
    panel = Panel(np.array([[[0, 0, -1e5], [0, 0, y], *steps] for y in (0.0, 2.0)]), 2, 2)
    model = physical(grid, panel, 0.9, 0.75)
    reflected, diffuse = scattered(model, image(grid, 0.1))[0, :, 0]
    assert reflected == pytest.approx(0.09739, rel=0.01)
    assert diffuse + np.exp(-2) == pytest.approx(0.66096, rel=0.01)


def predicted_with(monkeypatch, effort):
    monkeypatch.setitem(resolution.PREDICTION, 2, effort)
    grid = Grid(prism(2).domain, (96, 80))
    return physical(grid, rig(2), 3.0, 0.7).predict(image(grid, blob))


def test_second_order_in_space(monkeypatch):
    *coarse, fine = (predicted_with(monkeypatch, Effort((n, n), (48, 48), 1, 1e-4)) for n in (120, 480, 7680))
    first, second = (np.sqrt(np.mean((values - fine) ** 2)) for values in coarse)
    assert 1.6 < np.log2(first / second) < 2.6
    assert second < 0.005


def test_convergence_in_angle(monkeypatch):
    *coarse, fine = (predicted_with(monkeypatch, Effort((1920,) * 2, (n, n), 1, 1e-4, 2)) for n in (4, 8, 16, 48))
    errors = [np.sqrt(np.mean((values - fine) ** 2)) for values in coarse]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 0.002


def test_a_field_that_is_constant_acts_as_the_number():
    grid, mu_a = prism(2), image(prism(2), blob)
    number, field = (physical(grid, rig(2), mu_s, 0.8, 0.5) for mu_s in (2.0, lambda x: 2 + 0 * x[..., 0]))
    difference = field.predict(mu_a) - number.predict(mu_a)
    assert np.median(abs(difference)) < 1e-4
    assert abs(difference).max() < 0.03  # the projector blurs the prism's outline by a cell


def test_no_scattering_leaves_the_direct_light():
    grid, panel, mu_a = prism(2), rig(2), image(prism(2), blob)
    model = physical(grid, panel, 0.0, 0.5, 0.3)
    assert model.linearise(mu_a) == pytest.approx(
        projector(grid, panel, panel_slabs(panel, MPI.COMM_SELF)).predict(mu_a), abs=1e-6
    )
    assert model.direct_share == pytest.approx(1)


@pytest.mark.parametrize(
    "panel",
    [
        rig(2, 19),
        rig(2, 3, moving=True),
        rig(3, 2, moving=True),
        orbit(2, "parallel", np.arange(19) * 19, 0.79),
        orbit(3, "parallel", [0, 50, 260], 0.9, tilt=15),
    ],
)
def test_adjoint(panel):
    grid, random = prism(panel.dim), np.random.default_rng(0)
    model = physical(grid, panel, lambda x: 3 + x[..., 0], 0.85, 0.5)
    model.linearise(image(grid, blob))
    change, weights = (random.normal(size=shape).astype(np.float32) for shape in (image(grid, 0.0).shape, panel.shape))
    forward, back = model.tangent(change), model.adjoint(weights)
    assert forward.dtype == back.dtype == np.float32
    assert abs(np.vdot(forward, weights) - np.vdot(change, back)) < 1e-5 * np.linalg.norm(forward * weights)


@pytest.mark.parametrize("panel", [rig(2), orbit(2, "parallel", [0, 50, 260])])
def test_taylor_order_when_both_solvers_are_the_same(monkeypatch, panel):
    grid = prism(2)
    for efforts in (resolution.PREDICTION, resolution.DERIVATIVE):
        monkeypatch.setitem(efforts, 2, Effort((1080, 1080), (12, 12), 1, 1e-5))
    model, mu_a, change = physical(grid, panel, 3.0, 0.8), image(grid, blob), image(grid, lambda x: 1 + x[..., 0])
    base, slope = model.linearise(mu_a), model.tangent(change)
    rests = [np.linalg.norm(model.predict(mu_a + t * change) - base - t * slope) for t in (0.4, 0.2, 0.1)]
    assert -np.diff(np.log2(rests)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(("dim", "g", "error"), [(2, 0.5, 0.03), (2, 0.9, 0.05), (3, 0.7, 0.12)])
def test_tangent_is_near_the_derivative(dim, g, error):
    grid = prism(dim)
    model, mu_a = physical(grid, rig(dim), 4.0, g), image(grid, blob)
    model.linearise(mu_a / 2)
    difference = model.predict(mu_a) - model.predict(0 * mu_a)
    assert np.linalg.norm(model.tangent(mu_a) - difference) < error * np.linalg.norm(difference)


def test_opaque_and_negative_images_give_finite_values():
    grid = prism(2)
    model = physical(grid, rig(2), 3.0, 0.8, 0.5)
    for factor in (1e4, -0.3):
        values = model.linearise(factor * image(grid, blob))
        assert np.isfinite(values).all() and np.isfinite(model.adjoint(model.tangent(image(grid, 1.0)))).all()


def test_limits():
    def warned(mu_s, g, half_width=0.5):
        return " ".join(limits(Scattering(mu_s, g, model="physical"), Domain(3, half_width)))

    assert warned(5.0, 0.9) == warned(0.0, 0.99) == ""
    assert "scattering depth across the prism is 12" in warned(lambda x: 12.0, 0.5)
    assert "scattering.g = 0.97" in warned(2.0, 0.97)
    assert "too many scattering lengths" in warned(5.0, 0.5, half_width=5)


def test_bad_input_is_refused():
    panel = rig(2)
    with pytest.raises(InputError, match="not negative"):
        physical(prism(2), panel, lambda x: x[..., 0], 0.5)


def differences_from_one_rank(panel):
    """With two shots and two rows, a third rank has no source and no reading."""
    grid, results = prism(panel.dim), []
    boxes = image_slabs(grid, MPI.COMM_WORLD).box, panel_slabs(panel, MPI.COMM_WORLD).box
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        model = physical(grid, panel, lambda x: 3 + x[..., 0], 0.85, 0.4, comm)
        mu_a = image(grid, blob)[image_slabs(grid, comm).box].copy()
        values = model.linearise(mu_a)
        results.append([values, model.tangent(mu_a), model.adjoint(values)])
    for part, whole, box in zip(*results, (boxes[1], boxes[1], boxes[0]), strict=True):
        yield abs(part - whole[box]).max(initial=0) / abs(whole).max()


@pytest.mark.parametrize("ranks", [2, 3])
def test_any_number_of_ranks(mpirun, ranks):
    done = mpirun(ranks, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) < 1e-5


if __name__ == "__main__":
    panels = rig(2, 2), rig(3, 2, rows=2), orbit(3, "parallel", [20, 130], rows=2, tilt=10)
    worst = MPI.COMM_WORLD.gather([part for panel in panels for part in differences_from_one_rank(panel)])
    if worst:
        print(np.max(worst))
