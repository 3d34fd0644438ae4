"""`init --data` writes a case that holds the object, and marks what the data do not tell."""

import logging
import signal
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import rtepetsc as rt
from rtepetsc.cli import main
from rtepetsc.experiment.orbit import orbit_panel
from rtepetsc.intake import listed

HALF_TURN, TURN = np.arange(0, 180, 6.0), np.arange(0, 360, 12.0)
CONE = {"orbit": "cone", "source_distance": 60.0, "panel_distance": 40.0}


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGUSR1)
    yield
    signal.signal(signal.SIGUSR1, handler)
    logging.getLogger("rtepetsc").handlers.clear()
    logging.getLogger("rtepetsc").setLevel(logging.NOTSET)


def rig(degrees=TURN, rows=48, columns=64, **keys):
    instrument = rt.Instrument(**{"orbit": "parallel", "pitch": 1.0} | keys)
    return orbit_panel(instrument, rt.Domain(3, 25, (-25, 25)), degrees, rows, columns)


def counts(panel, *balls):
    """Noisy frames, with a flat of 10,000, of balls (x1, x2, y, radius) whose diameter has the line integral 1."""
    ends = np.stack([panel.pixels(shot) for shot in range(panel.shape[1])], axis=1)
    rays = ends - panel.starts()
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    depth = np.zeros(panel.shape)
    for *centre, radius in balls:
        miss = np.linalg.norm(np.cross(ends - centre, rays), axis=-1)
        depth += np.sqrt((1 - (miss / radius) ** 2).clip(0))
    frames = np.random.default_rng(0).poisson(1e4 * np.exp(-depth)).swapaxes(0, 1).astype("u2")
    return {"frames": frames, "flat": np.full(frames.shape[1:], 1e4)}


def init(*words):
    assert main(["init", "case.toml", "--data", *words]) == 0
    return rt.load_case("case.toml")


def assert_snug(domain, needed, most=1.35):
    """The prism reaches these distances from the origin, and not much further."""
    reach = np.abs(domain.spans).min(axis=1)
    assert (reach >= needed).all() and (reach <= most * np.array(needed)).all(), reach


def test_data_exchange_gives_a_case_that_runs_as_printed(capsys):
    scan = counts(rig(HALF_TURN, rows=2, axis=37.0), (6, 0, 8, 8))
    with h5py.File("s.h5", "w") as file:
        file.update({"exchange/data": scan["frames"], "exchange/data_white": scan["flat"], "exchange/theta": HALF_TURN})
    case, printed = init("s.h5"), capsys.readouterr().out
    assert case.instrument == rt.Instrument(orbit="parallel", pitch=1.0) and case.scattering.mu_s == 0
    assert_snug(case.domain, [18, 18])
    assert case.grid.spacing == pytest.approx(1)
    assert "assumed instrument.pitch = 1.0" in printed and "angles: exchange/theta" in printed
    assert printed.endswith(" reconstruct case.toml --data s.h5\n")
    assert listed(case, rt.load_data("s.h5"))[0].axis.column == pytest.approx(37, abs=0.3)


def test_frames_without_angles_are_refused_until_the_marked_key_is_given(capsys):
    scan = counts(rig(HALF_TURN, axis=35.0), (6, 3, 8, 8))
    Path("frames").mkdir()
    for shot, frame in enumerate(scan["frames"]):
        tifffile.imwrite(f"frames/{shot}.tif", frame)
    np.save("flat.npy", scan["flat"])
    case, printed = init("frames", "--flat", "flat.npy"), capsys.readouterr().out
    assert_snug(case.domain, [18, 11, 18], 1.6)
    assert "missing instrument.angle_step" in printed and printed.endswith("--data frames --flat flat.npy\n")
    data = rt.load_data("frames", flat="flat.npy")
    with pytest.raises(rt.InputError, match="angle_step"):
        listed(case, data)
    Path("case.toml").write_text(Path("case.toml").read_text().replace("# angle_step", "angle_step"))
    assert listed(rt.load_case("case.toml"), data)[0].axis.column == pytest.approx(35, abs=0.3)


@pytest.mark.parametrize(("metres", "orbit", "pitch"), [(0.06, "cone", 1.0), (60.0, "parallel", 60 / 60.04)])
def test_nxtomo_gives_its_sizes_in_mm(metres, orbit, pitch):
    scan = counts(rig(**CONE | {"source_distance": 1000 * metres}), (3, 2, 4, 7))
    with h5py.File("s.nx", "w") as file:
        entry = file.create_group("entry")
        entry["definition"] = "NXtomo"
        entry["instrument/detector/data"] = [scan["flat"], *scan["frames"]]
        entry["instrument/detector/image_key"] = [1] + [0] * len(TURN)
        entry["instrument/detector/y_flipped"] = True
        for name, value, unit in [
            ("sample/rotation_angle", [0, *TURN], "degree"),
            ("instrument/detector/x_pixel_size", 1000, "\u00b5m"),
            ("instrument/detector/distance", 4, "cm"),
            ("instrument/detector/x_rotation_axis_pixel_position", 31.5, "pixel"),
            ("instrument/source/distance", -metres, "m"),
        ]:
            entry.create_dataset(name, data=value).attrs["units"] = unit
    case = init("s.nx")
    assert (case.instrument.orbit, case.instrument.axis) == (orbit, 31.5)
    assert case.instrument.pitch == pytest.approx((pitch, -pitch))
    assert (case.instrument.source_distance, case.instrument.panel_distance) == (
        (60, 40) if metres < 1 else (None, None)
    )
    assert_snug(case.domain, [12, 9, 12], 1.5)
    assert "ASSUMED" not in Path("case.toml").read_text()


@pytest.mark.parametrize(
    ("keys", "degrees", "balls", "needed"),
    [
        (CONE, TURN, [(4, 2, 0, 6)], [10, 8, 6]),
        ({"tilt": 30.0}, TURN, [(4, 2, 0, 10)], [14, 12, 10]),
        (CONE | {"rise": 30.0}, 3 * TURN, [(0, -25, 0, 8), (0, 25, 0, 8)], [8, 33, 8]),
        (CONE, TURN, [], [16, 13, 16]),
    ],
    ids=["cone", "tilted", "helix", "empty"],
)
def test_vectors_give_a_prism_about_the_object(keys, degrees, balls, needed):
    panel = rig(degrees, **keys)
    np.savez("s.npz", vectors=panel.vectors, parallel="orbit" not in keys, **counts(panel, *balls))
    case = init("s.npz")
    assert_snug(case.domain, needed, 1.6)
    assert not case.instrument.has_panel
    assert case.grid.spacing.min() >= 0.98 * panel.footprint(np.zeros(3)).min() and max(case.cells) <= 96


def test_an_object_wider_than_the_panel_gets_a_marked_prism_clear_of_the_rig(capsys):
    panel = rig(**CONE | {"panel_distance": 24.0}, pitch=0.7)
    np.savez("s.npz", vectors=panel.vectors, **counts(panel, (0, 0, 0, 20)))
    domain = init("s.npz").domain
    panel.check(domain)
    assert domain.half_widths[0] > 15 and "the shadow overfills the panel" in capsys.readouterr().out


def test_a_large_scan_gets_a_quick_grid_and_binned_pixels(monkeypatch):
    monkeypatch.setattr("rtepetsc.io.cases.scan_starter.MOST_READINGS", 10_000)
    np.savez("s.npz", angles=HALF_TURN, **counts(rig(HALF_TURN, rows=8, columns=400), (0, 0, 0, 150)))
    case = init("s.npz")
    assert (max(case.cells), case.instrument.binning) == (96, 3)
    assert f"the pixels support up to [{case.domain.sides[0]:.0f}, " in Path("case.toml").read_text()
    assert init("s.npz", "--dim", "2", "--overwrite").cells == (256, 256)


@pytest.mark.parametrize(("dim", "turn"), [(2, 0), (2, 90), (3, 0)])
@pytest.mark.parametrize("above", [0, 0.5, 1])
def test_a_table_gives_the_prism_of_its_detectors(dim, turn, above, capsys):
    domain = rt.Domain(dim, 3.0, (5.0, 9.0))
    seen = rt.Domain(dim, 2.0, (4.0, 10.0)) if turn else domain
    points = rt.Case(cells=(16,) * dim, domain=seen).grid.detectors()
    points[points[:, -1] < seen.y[1], -1] += above * seen.depth / 16
    rt.save_data(rt.Data(points, np.linspace(-2, 2, 5), np.ones((len(points), 5)), turn=turn), "d.npz")
    case = init("d.npz")
    assert (case.domain.spans, case.sources.half_length) == (domain.spans, 2)
    assert "assumed scattering.mu_s" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["it's $HOME `a`.npz", 'a\n[solver]\n"b".npz', "-\udce9.npz"])
def test_a_name_stays_text(name, capsys):
    np.savez(name, angles=HALF_TURN, **counts(rig(HALF_TURN, rows=1), (0, 0, 0, 8)))
    assert init(f"./{name}").solver == rt.Settings()
    words = capsys.readouterr().out.rpartition(" reconstruct ")[2]
    echoed = subprocess.run(["bash", "-c", f"printf '%s\\0' {words}"], capture_output=True, check=True).stdout
    assert Path(echoed.decode(errors="surrogateescape").split("\0")[2]).samefile(name)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--flat s.npz", "--flat goes with --data"),
        ("--data s.npz --scan", "keep one"),
        ("--data s.npz --data s.npz", "takes --data once"),
        ("--data s.npz --dim 3", "makes no 3-D case"),
        ("--data absent.h5", "absent.h5: No such file"),
        ("s.npz --data s.npz --overwrite", "both the case and its data"),
    ],
)
def test_what_is_refused_writes_nothing(words, message, capsys):
    np.savez("s.npz", sinogram=np.ones((5, 8)))
    assert main(["init", *words.split()]) == 2 and message in capsys.readouterr().err
    assert not Path("case.toml").exists() and rt.load_data("s.npz").shape == (5, 8)
