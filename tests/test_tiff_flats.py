"""Frames without a measured flat: one number, or the air at the ends of their rows."""

import numpy as np
import pytest
from test_scan_files import DARK, FLAT, FRAMES, pages, refused

from rtepetsc import load_data
from rtepetsc.io.data import tiff_files

X = np.linspace(-1, 1, 60)
BEAM = np.linspace(900, 1100, 9)[:, None, None] * np.linspace(1, 2, 5)[:, None] * (1 + 0.01 * X)
SHADOW = np.exp(-np.sqrt(np.maximum(0.5 - X**2, 0)))
OFFSET = 100.0 + 30 * (np.arange(60) % 3) + np.zeros((5, 1))
WRITERS = {"s.tif": pages, "s.npy": np.save, "s.npz": lambda path, frames: np.savez(path, frames=frames)}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("rows", [0, slice(None)])
def test_both_ways_serve_any_file(tmp_path, name, rows):
    WRITERS[name](tmp_path / name, (BEAM * SHADOW)[:, rows])
    refused(tmp_path / name, "--flat 1 if they are normalised already, or --flat edges")
    for number in 1, "2.5e3":
        scan = load_data(tmp_path / name, flat=number)
        assert scan.flat.shape == scan.shape[1:] and (scan.flat == float(number)).all()
    scan = load_data(tmp_path / name, flat="edges")
    np.testing.assert_allclose(scan.flat, BEAM[:, rows], rtol=1e-6)
    assert scan.notes[-1] == "flat: in each shot, from the air in the first and last 3 pixels of each row"


def test_edges_with_a_dark_and_bad_pixels(tmp_path):
    frames = BEAM * SHADOW + OFFSET
    frames[2, 1, 0], frames[3, 2, -1], frames[4, 3, :3] = 60_000, np.nan, np.nan
    np.savez(tmp_path / "s.npz", frames=frames, dark=[OFFSET - 1, OFFSET + 1], flat=OFFSET)
    scan = load_data(tmp_path / "s.npz", flat="edges")
    np.testing.assert_allclose(scan.flat[:4], BEAM[:4] + OFFSET, rtol=1e-3)
    np.testing.assert_allclose(scan.flat[4], BEAM[4] + OFFSET, rtol=0.02)
    assert "not used: the file's own flat" in scan.notes


def test_a_part_of_the_flat_reads_only_its_rows_and_is_that_of_the_whole(tmp_path, monkeypatch):
    boxes, read = [], tiff_files.read_frames
    monkeypatch.setattr(tiff_files, "read_frames", lambda *args: boxes.append(args[-1]) or read(*args))
    pages(tmp_path / "s.tif", np.random.default_rng(0).poisson(BEAM * SHADOW).astype(np.uint16))
    scan = load_data(tmp_path / "s.tif", flat="edges", dark=20)
    boxes.clear()
    part = scan.flat[2:7, 3:5, 10:20]
    assert [box[:2] for box in boxes] == [np.s_[2:7, 3:5]]
    assert (part == np.asarray(scan.flat)[2:7, 3:5, 10:20]).all()
    assert "darker" not in scan.notes[-1]


def test_an_object_over_an_end_is_named(tmp_path):
    np.save(tmp_path / "s.npy", BEAM * np.where(X > 0.2, 0.7, 1))
    assert "an end of the middle row is up to 29% darker" in load_data(tmp_path / "s.npy", flat="edges").notes[-1]


@pytest.mark.parametrize("name", ["edges", "1"])
def test_a_folder_of_that_name_comes_first(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).mkdir()
    pages(tmp_path / name / "a.tif", FLAT)
    np.savez("s.npz", frames=FRAMES)
    np.testing.assert_array_equal(load_data("s.npz", flat=name).flat, FLAT)


def test_bad_numbers(tmp_path):
    np.savez(tmp_path / "s.npz", frames=FRAMES / 2000, dark=DARK)
    for flat, message in (0, "must be positive"), ("nan", "must be finite"), (FLAT, "one number"), (1, "add --dark 0"):
        refused(tmp_path / "s.npz", message, flat=flat)
    assert not load_data(tmp_path / "s.npz", flat=1, dark=0).dark.any()
    np.savez(tmp_path / "s.npz", sinogram=FRAMES)
    refused(tmp_path / "s.npz", "takes no flat", flat="edges")
