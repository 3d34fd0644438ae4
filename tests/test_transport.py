"""The forward solver against closed forms, and its derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial import KDTree

from rtepetsc import Ball, Bump, Case, Data, Domain, InputError, Noise, Scattering, Sources, simulate
from rtepetsc.experiment.fan import Fan
from rtepetsc.experiment.medium import Medium
from rtepetsc.models.paper import PaperModel
from rtepetsc.transport.paper.block import Setting, predicted, swept
from rtepetsc.transport.paper.rim import Rim
from rtepetsc.views.tables import TableView, turned


def rays_of(data):
    """The vector from each source to each detector."""
    rays = np.repeat(data.points[:, None], len(data.sources), axis=1)
    rays[..., 0] -= data.sources
    return rays


def medium_of(case):
    return Medium(case.domain, case.sources, case.scattering)


def growing(rate, mu_a, mu_s, d):
    """Scattering for which u = u0 exp(rate (y - a)) whatever the source: mu_s int K = rate nu_y + mu_a + mu_s."""

    def kernel(x, alpha, beta):
        nu_y = x[..., -1] / np.sqrt((x[..., 0] - alpha) ** 2 + (x[..., 1:] ** 2).sum(axis=-1))
        return (1 + beta) * (rate * nu_y + mu_a(x) + mu_s(x)) / (2 * d * mu_s(x))

    return Scattering(mu_s, kernel=kernel)


def test_inflow_matches_the_mollifier():
    assert Sources().inflow(2) == pytest.approx(9.5173, rel=1e-5)
    assert Sources().inflow(3) == pytest.approx(201.317, rel=1e-5)


@pytest.mark.parametrize("dim, d", [(2, 0.3), (2, 1.7), (3, 1.2)])
def test_beer_lambert_with_rays_through_the_sides(dim, d):
    domain, sources = Domain(dim, 0.6, (0.8, 1.7)), Sources(d, 8, strength=3.0)
    case = Case(cells=(8,) * dim, domain=domain, sources=sources, scattering=Scattering(0.0), absorption=lambda x: 2.0)
    data = simulate(case)
    rays = rays_of(data)
    side = (abs(data.sources) - 0.6).clip(0) / abs(rays[..., 0]).clip(1e-12)
    inside = 1 - np.maximum(0.8 / rays[..., -1], side).clip(max=1)
    assert np.log(data.radiance / 3) == pytest.approx(-2 * inside * np.linalg.norm(rays, axis=-1), abs=2e-3)


def test_beer_lambert_through_a_ball():
    centre, radius = np.array([0.1, 1.55]), 0.22
    data = simulate(Case(cells=(20, 20), scattering=Scattering(0.0), absorption=Ball(tuple(centre), radius, 3.0)))
    rays = rays_of(data)
    offset = rays[..., 0] * centre[1] - rays[..., 1] * (centre[0] - data.sources)
    chord = 2 * np.sqrt((radius**2 - (offset / np.linalg.norm(rays, axis=-1)) ** 2).clip(0))
    error = np.log(data.radiance / Sources().inflow(2)) + 3 * chord
    assert chord.max() > 0.43
    assert np.sqrt(np.mean(error**2)) < 3e-3


def test_closed_form_with_scattering():
    def mu_a(x):
        return 1 + np.sin(3 * x[..., 0]) * x[..., -1] / 2

    scattering = growing(1.5, mu_a, lambda x: 2 + x[..., 0] * x[..., -1], 0.4)
    data = simulate(Case(cells=(10, 8), sources=Sources(0.4, 5, strength=1.0), scattering=scattering, absorption=mu_a))
    assert np.log(data.radiance) == pytest.approx(np.tile(1.5 * (data.points[:, 1:] - 1), 5), abs=1e-3)


def test_a_normalised_kernel_conserves_a_uniform_field():
    scattering = Scattering(lambda x: 4 + 3 * x[..., 0], g=0.7, normalize=True)
    data = simulate(Case(cells=(8, 8), sources=Sources(1.1, 7, strength=2.0), scattering=scattering))
    assert data.radiance == pytest.approx(2.0, rel=1e-3)


def test_one_sweep_is_second_order():
    case, bump = Case(cells=(32, 32)), Bump((0.1, 1.5), 0.4, 3.0)
    setting = Setting(medium_of(case), Rim(np.linspace(0, 1, 17), np.ones(17)), np.linspace(-0.5, 0.5, 5), slice(5), 32)
    fans = [Fan.through(replace(case, cells=(n, n)).grid) for n in (64, 128, 256)]
    coarse, middle, fine = (swept(setting, fan, fan.cell_means(bump), 1) for fan in fans)
    assert np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine)) > 1.85


@pytest.mark.parametrize(("dim", "d", "normalize"), [(2, 0.5, False), (2, 1.3, True), (3, 0.8, True)])
def test_the_fits_model_agrees_with_the_simulation(dim, d, normalize):
    """On the top and sides, on short planes too, and in 2-D between the levels of the sweep."""
    scattering, bump = (
        Scattering(lambda x: 3 + x[..., 0], normalize=normalize),
        Bump((0.1, *[0.2] * (dim - 2), 1.5), 0.4, 3.0),
    )
    cells = (8, 7) if dim == 2 else (8, 4, 8)
    case = Case(
        cells=cells, domain=Domain(dim), sources=Sources(d, 5, strength=1.0), scattering=scattering, absorption=bump
    )
    data, fan = simulate(case), Fan.through(case.grid)
    rim = Rim.at(case.domain, data.points) if dim == 2 else Rim.of_nodes(8, 8)
    fan = fan.recut(64, 8) if dim == 3 else Fan.through(replace(case, cells=(64, 64)).grid)
    found = predicted(Setting(medium_of(case), rim, data.sources, slice(5), 64), fan, fan.cell_means(bump))
    points, exists = rim.points(fan)
    distance, row = KDTree(data.points).query(points[exists])
    on_nodes = distance < 1e-9
    errors = found.swapaxes(1, 2)[exists][on_nodes] - np.log(data.radiance[row[on_nodes]])
    assert on_nodes.sum() >= len(data.points) / 4 and np.sqrt(np.mean(errors**2)) < 1.5e-3


def test_a_tilted_plane_of_the_prism_is_a_2d_problem():
    bump, sources = Bump((0.1, 0.15, 1.5), 0.35, 4.0), Sources(count=7, strength=1.0)
    solid = simulate(Case(cells=(8, 4, 6), domain=Domain(3), sources=sources, absorption=bump))
    tilt = 0.25 / 2
    stretch = np.hypot(1, tilt)

    def cut(x):
        return bump(np.stack([x[..., 0], tilt * x[..., 1] / stretch, x[..., 1] / stretch], axis=-1))

    flat = simulate(Case(cells=(8, 6), domain=Domain(2, 0.5, (stretch, 2 * stretch)), sources=sources, absorption=cut))
    on_plane = solid.radiance[np.isclose(solid.points[:, 1:], [0.25, 2]).all(axis=1)]
    assert np.ptp(np.log(on_plane)) > 0.5
    assert on_plane == pytest.approx(flat.radiance[:9], rel=1e-3)


@pytest.mark.parametrize(("cells", "d", "turn"), [((9, 7), 0.5, 0), ((9, 7), 1.3, 90), ((6, 12, 5), 0.8, 270)])
@pytest.mark.parametrize("kernel", [None, lambda x, alpha, beta: 2 + x[..., -1] * np.sin(alpha - 2 * beta)])
def test_the_tangent_passes_the_taylor_test_and_the_adjoint_is_its_transpose(cells, d, turn, kernel):
    scattering = Scattering(lambda x: 3 + 2 * x[..., 0], kernel=kernel)
    case = Case(cells=cells, domain=Domain(len(cells)), sources=Sources(d, 6), scattering=scattering)
    points, random = turned(case, turn)[1].grid.detectors(), np.random.default_rng(1)
    data = Data(points, case.sources.positions, np.exp(points[:, :1] + case.sources.positions), turn=turn)
    view = TableView(PaperModel(case), data, "", MPI.COMM_SELF)
    (rays, model), other = view.term(case.grid), view.term(case.grid).operator
    image, change = 4 * random.random((2, *cells[1:], cells[0]), dtype=np.float32)

    def rough(image):
        blocks = zip(other.derivatives, other.on_planes(image), strict=True)
        return np.concatenate([derivative.linearise(mu_a) for derivative, (_, mu_a) in blocks])[other.order]

    model.linearise(image)
    slope = model.tangent(change)
    errors = [np.linalg.norm(rough(image + h * change) - rough(image) - h * slope) for h in (0.4, 0.2, 0.1)]
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.1)
    assert np.vdot(model.adjoint(slope), change) == pytest.approx(np.vdot(slope, slope), rel=1e-5)
    assert rays.value.shape == slope.shape


def test_noise_has_the_stated_form():
    clean = np.ones((2000, 30))
    gains, white = Noise(gain=0.05, seed=3).applied_to(clean), Noise(white=0.02, seed=3).applied_to(clean)
    assert np.ptp(gains, axis=1).max() == 0
    assert (gains.min(), gains.max()) == pytest.approx((1, 1.05), abs=1e-3)
    assert (white.mean(), white.std()) == pytest.approx((1, 0.02), abs=3e-4)
    assert not np.array_equal(white, Noise(white=0.02, seed=4).applied_to(clean))


def test_a_negative_kernel_is_refused():
    with pytest.raises(InputError, match="kernel must be finite and not negative"):
        simulate(Case(cells=(4, 4), scattering=Scattering(kernel=lambda x, alpha, beta: alpha - beta)))


@pytest.mark.parametrize("seed", range(20))
def test_planes_end_on_the_boundary(seed):
    random = np.random.default_rng(seed)
    a = random.uniform(0.3, 3)
    domain = Domain(3, random.uniform(0.2, 2), (a, a + random.uniform(0.3, 2)))
    grid = Case(cells=tuple(random.integers(4, 30, 3)), domain=domain).grid
    fan = Fan.through(grid)
    ends = fan.points(0.0, grid.edges[-1][fan.rows], fan.tilts)
    assert (np.diff(fan.tilts) > 0).all()
    assert (np.isclose(abs(ends[:, 1]), domain.half_width) | np.isclose(ends[:, 2], domain.y[1])).all()
