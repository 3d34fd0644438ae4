"""Every layout of a scan gives the same counts and geometry, slice by slice, and a bad one is explained."""

import re
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from mpi4py import MPI
from PIL import Image
from scipy.io import savemat

from rtepetsc import Case, Data, Domain, InputError, Scan, load_data, save_data
from rtepetsc.experiment.geometry import Grid
from rtepetsc.io.data import stacks
from rtepetsc.io.data.data_file import open_data, tiff_layouts
from rtepetsc.measurement.survey import Survey

TWO = Path(__file__).parent / "formats" / "2"


def arrays(dim=3, shots=11, frame=(6, 7)):
    frame = frame[3 - dim :]
    ramp = np.arange(shots * np.prod(frame)).reshape(shots, *frame)
    fixed = [0.25, 0, 9, 0.5, 0, 0, 0, 0.375, 0] if dim == 3 else [0.25, 9, 0.5, 0]
    return {
        "vectors": np.array([[0.125 * shot - 1, *[0] * (dim - 1), *fixed] for shot in range(shots)]),
        "frames": (100 + ramp * 37 % 1009).astype(np.uint16),
        "flat": (2000.5 + ramp[:3] % 13).astype(np.float32),
        "dark": (90 + ramp[:2] % 5).astype(np.uint16),
    }


ARRAYS = arrays()
FRAMES, FLAT, DARK = (ARRAYS[name] for name in ("frames", "flat", "dark"))
COUNTS = {"frames": FRAMES, "flat": FLAT, "dark": DARK}


def assert_holds(scan, expected):
    given = {name: values for name, values in vars(scan).items() if values is not None and values is not False}
    found = {name: np.asarray(values) for name, values in given.items() if name != "notes"}
    np.testing.assert_equal(found, expected)


def refused(path, message, **options):
    with pytest.raises(InputError, match=re.escape(message)):
        load_data(path, **options)


def tiffs(folder, pattern, stack, **options):
    (folder / pattern).parent.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(stack, 1):
        tifffile.imwrite(folder / pattern.format(number), image, **options)


def pages(path, stack, **options):
    tifffile.imwrite(path, stack, photometric="minisblack", **options)


def matlab_7_3(path, contents):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in contents.items():
            file.create_dataset(name, data=np.atleast_2d(values).T, compression="gzip")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def multipage(**options):
    def write(path, contents):
        pages(path, contents["frames"], **options)
        pages(path.with_name("flat.tif"), contents["flat"])

    return write


LAYOUTS = {
    "stored.npz": lambda path, contents: np.savez(path, **contents),
    "packed.npz": lambda path, contents: np.savez_compressed(path, **contents),
    "fortran.npz": lambda path, contents: np.savez_compressed(
        path, **{name: np.asfortranarray(a, a.dtype.newbyteorder(">")) for name, a in contents.items()}
    ),
    "stored.mat": lambda path, contents: savemat(path, {"notes": {"by": "me"}, **contents}),
    "packed.mat": lambda path, contents: savemat(path, {"notes": "text", **contents}, do_compression=True),
    "v73.mat": matlab_7_3,
    "ours.h5": lambda path, contents: save_data(Scan(**contents), path),
    "ours": lambda path, contents: save_data(Scan(**contents), path),
    "pages.tif": multipage(byteorder=">"),
    "packed.tif": multipage(compression="zlib"),
    "imagej.tif": multipage(imagej=True, truncate=True),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_stack_is_sliced_like_an_array(tmp_path, name, monkeypatch):
    monkeypatch.setattr(stacks, "BLOCK", 100)
    LAYOUTS[name](tmp_path / name, ARRAYS)
    frames, at = load_data(tmp_path / name).frames, np.s_
    assert (frames.shape, frames.dtype) == (FRAMES.shape, FRAMES.dtype)
    indices = at[:], at[..., 2:5, :], at[7], at[-1], at[3:9, 1:2], at[4:4], at[:, 6:], at[::-3, 1, 5:1:-2], at[1, 2, 3]
    for index in *indices, at[[9, 0, 9, 4], 1:3], at[FRAMES[:, 0, 0] > 500], at[None, 2, ..., [5, 1]]:
        np.testing.assert_array_equal(frames[index], FRAMES[index], strict=True)
    with pytest.raises(IndexError):
        frames[11]


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_few_rows_never_cost_the_whole_scan(tmp_path, name):
    frames = np.random.default_rng(0).integers(60_000, size=(40, 256, 256), dtype=np.uint16)
    large = {"frames": frames, "flat": frames[0]}
    LAYOUTS[name](tmp_path / name, large)
    load_data(tmp_path / name).frames[0, 0]  # imports are not counted
    tracemalloc.start()
    rows = load_data(tmp_path / name).frames[..., 100:108, :]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (rows == frames[:, 100:108]).all()
    assert peak < frames.nbytes / 3


@pytest.mark.parametrize("name", ["s.npz", "s.mat", "s.h5", "s"])
@pytest.mark.parametrize("dim", [2, 3])
def test_round_trip_and_the_samples_of_version_2(tmp_path, name, dim):
    counts = arrays(dim)
    counts["reference"] = counts["frames"][::-1]
    for contents in counts, {"sinogram": np.log(counts["frames"])}:
        save_data(Scan(**contents), tmp_path / name)
        save_data(load_data(tmp_path / name), tmp_path / name)
        assert [path.name for path in tmp_path.iterdir()] == [name]
        assert_holds(load_data(tmp_path / name), contents)
    assert_holds(load_data(TWO / name.replace("s", f"scan-{dim}d", 1)), arrays(dim, shots=3))


@pytest.mark.parametrize("name", ["s.npz", "s.mat", "s.h5", "s"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_single_flat_and_dark(tmp_path, name, dim):
    counts = arrays(dim)
    save_data(Scan(frames=counts["frames"], flat=counts["flat"][0].tolist(), dark=counts["dark"][0]), tmp_path / name)
    scan = load_data(tmp_path / name)
    for key in "flat", "dark":
        assert (np.reshape(getattr(scan, key)[:], scan.shape[1:]) == counts[key][0]).all()


@pytest.mark.parametrize("name", [name for name in LAYOUTS if name != "ours"])
def test_a_cut_or_changed_file_is_refused(tmp_path, name):
    path = tmp_path / name
    LAYOUTS[name](path, ARRAYS)
    whole, scan = path.read_bytes(), load_data(path)
    for length in range(0, len(whole) * 3 // 4, 173):
        path.write_bytes(whole[:length])
        refused(path, str(path))
    with pytest.raises(InputError, match="has changed since it was opened"):
        scan.frames[0]


def test_damage_in_compressed_frames_is_found(tmp_path):
    np.savez_compressed(tmp_path / "s.npz", frames=arrays(frame=(64, 64))["frames"], flat=np.ones((64, 64)))
    raw = bytearray((tmp_path / "s.npz").read_bytes())
    raw[1500] ^= 1
    (tmp_path / "s.npz").write_bytes(raw)
    with pytest.raises(InputError, match="damaged"):
        load_data(tmp_path / "s.npz").frames[:, :2]


@pytest.mark.parametrize(
    "patterns",
    [
        ("p{}.tif", "flat{}.tif", "Dark_{}.TIFF"),
        ("white_mouse_{}.tif", "white_mouse_FlatField{}.tif", "white_mouse_df_{}.tif"),
        ("scan_{:06}.tif", "io{:06}.tif", "di{:06}.tif"),
        ("Projections/{}.tif", "open beam/{}.tif", "darks/{}.tif"),
        ("{}.tif", "flats/{}.tif", "dark_{}.tif"),
    ],
)
def test_a_folder_by_the_usual_names_in_natural_order(tmp_path, patterns):
    for pattern, stack in zip(patterns, COUNTS.values(), strict=True):
        tiffs(tmp_path, pattern, stack)
    (tmp_path / "._p1.tif").write_text("what macOS leaves on a memory stick")
    assert_holds(load_data(tmp_path), COUNTS)


def test_flats_and_darks_by_name(tmp_path):
    tiffs(tmp_path / "s", "p{}.tif", FRAMES)
    refused(tmp_path / "s", "name one with --flat")
    tiffs(tmp_path / "s", "lamp{}.tif", FLAT)
    refused(tmp_path / "s", "s/lamp1.tif and s/p1.tif are not of one series")
    np.save(tmp_path / "off.npy", DARK)
    tiffs(tmp_path / "off", "{}.tif", DARK)
    for dark in "off.npy", "off":
        assert_holds(load_data(tmp_path / "s", flat=tmp_path / "s/lamp*.tif", dark=tmp_path / dark), COUNTS)
    refused(tmp_path / "s", "no file matches", flat=tmp_path / "s/sky*")
    np.savez(tmp_path / "s.npz", **ARRAYS)
    refused(tmp_path / "s.npz", "holds a dark already", dark=tmp_path / "off")


def test_a_file_of_pages_takes_its_own_flats(tmp_path):
    for name, stack in {"s1": FRAMES, "s1_flat": FLAT, "s10_flat": 2 * FLAT, "s2_flat": 3 * FLAT, "dark": DARK}.items():
        pages(tmp_path / f"{name}.tif", stack)
    assert_holds(load_data(tmp_path / "s1.tif"), COUNTS)


def test_one_image_is_a_2d_scan(tmp_path):
    counts = arrays(2)
    del counts["vectors"]
    for name, stack in counts.items():
        Image.fromarray(stack).save(tmp_path / f"{name}.tif", compression="tiff_lzw")
    assert_holds(load_data(tmp_path / "frames.tif"), counts)


def test_bad_folders(tmp_path):
    refused(tmp_path, "has no TIFF frames")
    tiffs(tmp_path, "p{}.tif", FRAMES)
    tiffs(tmp_path, "flat{}.tif", FLAT)
    (tmp_path / "p5.tif").unlink()
    refused(tmp_path, "a frame is missing between p4.tif and p6.tif")
    colour = np.stack(FRAMES[:3], axis=-1)
    for image, message in (FRAMES[0].T, "6 x 7 pixels, but p1.tif has 7 x 6"), (colour, "3 channels that differ"):
        tifffile.imwrite(tmp_path / "p5.tif", image)
        refused(tmp_path, f"p5.tif: {'its pixels have' if image.ndim == 3 else 'it has'} {message}")
    with pytest.raises(InputError, match="cannot be replaced by a scan"):
        save_data(Scan(**ARRAYS), tmp_path)
    with pytest.raises(InputError, match="name of a scan must end in"):
        save_data(Scan(**ARRAYS), tmp_path / "s.csv")


def test_vectors_as_people_save_them(tmp_path):
    save_data(Scan(**ARRAYS), tmp_path / "s")
    path = tmp_path / "s/vectors.csv"
    text = path.read_text()
    lines = text.splitlines()[:-1]
    for content in (
        ("Geometrie\n" + text.replace(",", ";").replace(".", ",")).encode("utf-16"),
        "\n".join(line.replace(",", "  ") for line in lines[1:]).encode(),
        "\n".join(",".join(["id", *line.upper().split(",")[::-1]]) for line in lines).encode(),
    ):
        path.write_bytes(content)
        assert_holds(load_data(tmp_path / "s"), ARRAYS)
    for content, message in (
        (text.replace("-1.0,", "#DIV/0!,"), "line 2: '#DIV/0!' is not a number"),
        (text.replace("u_y", "uy"), "line 1: the header lacks u_y"),
        (text.replace("-0.75,", ""), "line 4 has 11 fields, not 12"),
        ("\n".join(lines[:-1]), "vectors has shape (10, 12)"),
        (text.replace("version = 2", "version = 5"), "is newer"),
    ):
        path.write_text(content)
        refused(tmp_path / "s", message)


@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x"])
def test_data_exchange(tmp_path, axes):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        for name, stack in zip(("data", "data_white", "data_dark"), COUNTS.values(), strict=True):
            file[f"exchange/{name}"] = stack if axes[0] == "t" else stack.swapaxes(0, 1)
            file[f"exchange/{name}"].attrs["axes"] = axes
    assert_holds(load_data(tmp_path / "s.h5"), COUNTS)


@pytest.mark.parametrize("name", ["CtDataFull", "CtDataLimited"])
def test_helsinki(tmp_path, name):
    parameters = {"angles": [0, 90], "distanceSourceOrigin": 400, "distanceSourceDetector": 550, "pixelSizePost": 0.2}
    savemat(tmp_path / "s.mat", {name: {"type": "2d", "sinogram": FLAT[0, :2], "parameters": parameters}})
    scan = load_data(tmp_path / "s.mat")
    assert (scan.sinogram == FLAT[0, :2]).all()
    np.testing.assert_allclose(scan.vectors, [[0, -400, 0, 150, 0.2, 0], [400, 0, -150, 0, 0, 0.2]], atol=1e-12)


@pytest.mark.parametrize("name", ["empty.npz", "empty"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_second_scan_is_the_reference_with_its_own_dark(tmp_path, name, dim):
    counts = arrays(dim)
    np.savez(tmp_path / "s.npz", **counts)
    empty = counts | {"frames": counts["frames"][::-1] + 30, "dark": counts["dark"] + 30}
    save_data(Scan(**empty), tmp_path / name)
    scan = load_data(tmp_path / "s.npz", reference=tmp_path / name)
    assert_holds(scan, counts | {"reference": counts["frames"][::-1]})
    assert (scan.reference[2:4, 1:3] == counts["frames"][::-1][2:4, 1:3]).all()
    save_data(Scan(**empty | {"vectors": counts["vectors"][::-1]}), tmp_path / name)
    refused(tmp_path / "s.npz", "its shot 0 lies 2.5 pixels from the data's", reference=tmp_path / name)


def changed(column, value):
    vectors = ARRAYS["vectors"].copy()
    vectors[4, column] = value
    return {"vectors": vectors}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frames": None}, "needs frames or a sinogram"),
        ({"flat": None}, "need a flat"),
        ({"sinogram": FRAMES}, "takes no frames or flat or dark"),
        ({"frames": FRAMES[0, 0]}, "must be shots x [rows x] columns"),
        ({"frames": [[1, 2], [3]]}, "rows of different lengths"),
        ({"frames": FRAMES > 0}, "real numbers"),
        ({"flat": FLAT[0].T}, "flat has shape (7, 6), but must be a frame of shape (6, 7) or a stack of them; transp"),
        ({"dark": DARK[:0]}, "dark has shape (0, 6, 7)"),
        ({"vectors": ARRAYS["vectors"][:, :6]}, "a 3-D scan, needs (11, 12)"),
        ({"vectors": ARRAYS["vectors"].T}, "transpose it"),
        (changed(0, np.nan), "in shot 4, counted from 0, there is NaN"),
        (changed(6, 0), "step from one pixel to the next is zero"),
        (changed(slice(9, 12), [2, 0, 0]), "u and v are parallel"),
        (changed(2, 9), "source lies in the panel's plane"),
    ],
)
def test_bad_scans(change, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Scan(**ARRAYS | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"turn": 90}, "a scan has no turn"), ({"dark": 3}, "dark has shape ()"), ({"format_version": 5}, "is newer")],
)
def test_bad_scan_files(tmp_path, change, message):
    np.savez(tmp_path / "s.npz", **ARRAYS | change)
    refused(tmp_path / "s.npz", message)
    np.savez(tmp_path / "s.npz", frames=FRAMES, flat=FLAT, darks=DARK)
    refused(tmp_path / "s.npz", "did you mean 'dark'?")


def test_known_layouts_spare_a_rank_the_first_opening_of_each_tiff(tmp_path, monkeypatch):
    frames = np.arange(60, dtype=np.uint16).reshape(3, 4, 5)
    save_data(Scan(frames=frames, flat=frames[0]), tmp_path / "scan")
    layouts, opened, open_tiff = tiff_layouts(tmp_path / "scan"), [], tifffile.TiffFile
    monkeypatch.setattr(tifffile, "TiffFile", lambda path: opened.append(path) or open_tiff(path))
    scan = open_data(tmp_path / "scan", layouts)
    assert not opened
    assert (scan.frames[:, 1:3] == frames[:, 1:3]).all() and len(opened) == 3


@pytest.mark.parametrize("cells", [(18, 18), (6, 6, 6)])
def test_noise_in_a_tables_positions_loses_no_detector_on_an_edge(cells):
    case = Case(cells=cells, domain=Domain(len(cells)))
    exact, sources = Grid(case.domain, cells).detectors(), [-0.5, 0, 0.5]
    for seed in range(5):
        points = np.random.default_rng(seed).normal(exact, 1e-5)
        survey = Survey(case, Data(points, sources, np.ones((len(points), 3))), MPI.COMM_SELF)
        assert len(survey.points) == len(exact)
