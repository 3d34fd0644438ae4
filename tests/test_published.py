"""Orbits as files hold them: our own arrays, Data Exchange and NXtomo, whole or spread over several files."""

import re
import resource
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import psutil
import pytest
from scipy.io import savemat

from rtepetsc import InputError, Scan, load_data, save_data

FRAMES = np.arange(100, 220, dtype="u2").reshape(6, 4, 5)
FLATS, DARKS = FRAMES[:3] + 900, FRAMES[:2] - 100
DEGREES = np.array([0.0, 30, 60, 90, 120, 150])
VECTORS = np.tile([0.0, 0, 1, 0, 0, 9, 1, 0, 0, 0, 1, 0], (6, 1))


def refused(path, message, **options):
    with pytest.raises(InputError, match=re.escape(message)):
        load_data(path, **options)


def notes(scan):
    return "\n".join(scan.notes)


def write_arrays(path, **arrays):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)
    return path


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_parallel_and_angles_are_kept_and_alone_need_version_4(tmp_path, suffix, monkeypatch):
    extras = {"plain": {}, "parallel": {"vectors": VECTORS, "parallel": True}, "angles": {"angles": DEGREES}}
    paths = {name: tmp_path / f"{name}.{suffix}" for name in extras}
    for name, extra in extras.items():
        save_data(Scan(frames=FRAMES, flat=FLATS, notes=("not saved",), **extra), paths[name])
        scan = load_data(paths[name])
        assert (scan.parallel, scan.notes) == (name == "parallel", ())
        np.testing.assert_equal(scan.angles, extra.get("angles"))
    monkeypatch.setattr("rtepetsc.io.data.named_arrays.NEWEST_VERSION", 2)
    assert load_data(paths["plain"]).shape == FRAMES.shape
    refused(paths["parallel"], "format_version = 4 is newer")
    refused(paths["angles"], "format_version = 4 is newer")


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_an_older_files_other_angles_are_left_with_a_note(tmp_path, suffix):
    arrays = {"frames": FRAMES, "flat": FLATS, "vectors": VECTORS, "Parallel": True, "angles": [1, 2], "theta": 1}
    scan = load_data(write_arrays(tmp_path / f"s.{suffix}", **arrays))
    assert scan.parallel and scan.angles is None
    assert scan.notes == ("the array angles is left: there are 2 angles, but 6 shots", "left unread: theta")
    refused(write_arrays(tmp_path / f"s.{suffix}", **arrays, format_version=4), "there are 2 angles, but 6 shots")


def exchange(path, theta=DEGREES, units=None, **stacks):
    with h5py.File(path, "w") as file:
        for name, values in (stacks or {"data": FRAMES, "data_white": FLATS, "data_dark": DARKS}).items():
            file[f"exchange/{name}"] = values
        if theta is not None:
            file["exchange/theta"] = theta
        if units:
            file["exchange/theta"].attrs["units"] = units
    return path


def nxtomo(path, entry="entry0000", detector="detector", offset=0):
    """Two darks, two flats, three shots, an invalid frame, three shots, a flat, and a frame for alignment."""
    frames = np.concatenate([DARKS, FLATS[:2], FRAMES[:3], 0 * FRAMES[:1], FRAMES[3:], FLATS[2:], FRAMES[:1]])
    keys = [2, 2, 1, 1, 0, 0, 0, 3, 0, 0, 0, 1, 0]
    with h5py.File(path, "a") as file:
        file[f"{entry}/definition"] = np.array([b"NXtomo"])
        panel = file.create_group(f"{entry}/instrument/{detector}")
        panel.attrs["NX_class"], file[entry].attrs["NX_class"] = "NXdetector", "NXentry"
        panel.update({"data": frames + offset, "image_key": keys, "image_key_control": [*keys[:-1], -1]})
        file[f"{entry}/sample/rotation_angle"] = np.radians([0, 0, 0, 0, 0, 30, 60, np.nan, 90, 120, 150, 150, 0])
        file[f"{entry}/sample/rotation_angle"].attrs["units"] = np.bytes_("rad")
    return path


def assert_counts(scan, offset=0):
    for found, expected in (scan.frames, FRAMES), (scan.flat, FLATS), (scan.dark, DARKS):
        np.testing.assert_equal(np.asarray(found), expected + offset)


@pytest.mark.parametrize(
    ("theta", "units", "degrees", "note"),
    [
        (DEGREES, "degrees", DEGREES, "from 0 to 150 degrees"),
        (np.radians(DEGREES), b"Radians", DEGREES, "from 0 to 150 degrees"),
        (np.radians(4 * DEGREES), "rad", 4 * DEGREES, "from 0 to 600 degrees"),
        (DEGREES / 50, "deg", DEGREES / 50, "they look like radians"),
        (DEGREES, None, DEGREES, "no unit, and is taken for degrees"),
        (np.radians(-DEGREES), None, -DEGREES, "no unit, and is taken for radians"),
        (None, None, None, "there is no exchange/theta"),
        (DEGREES[1:], None, None, "5 entries for 6 frames"),
        (0 * DEGREES, None, None, "0 throughout"),
        (DEGREES * np.nan, None, None, "NaN"),
        (DEGREES, "steps", None, "its unit 'steps'"),
    ],
)
def test_the_angles_of_data_exchange(tmp_path, theta, units, degrees, note):
    scan = load_data(exchange(tmp_path / "s.h5", theta, units))
    assert_counts(scan)
    assert note in notes(scan)
    assert scan.angles is None if degrees is None else scan.angles == pytest.approx(degrees)


def test_flats_and_darks_in_files_of_their_own(tmp_path):
    shots = exchange(tmp_path / "s.h5", data=FRAMES)
    flats = exchange(tmp_path / "f.h5", None, data_white=FLATS)
    as_frames = exchange(tmp_path / "d.h5", [0, 0], data=DARKS, data_dark=0 * DARKS)
    assert_counts(load_data(shots, flat=flats, dark=as_frames))
    for whole in exchange(tmp_path / "whole.h5"), nxtomo(tmp_path / "whole.nx"):
        assert_counts(load_data(shots, flat=whole, dark=whole))
    refused(flats, "it holds flats, but no projections; name it with --flat")


@pytest.mark.parametrize(("name", "entry", "detector"), [("s.nx", "entry0000", "detector"), ("s.h5", "a/tomo", "pco")])
def test_nxtomo(tmp_path, name, entry, detector):
    with h5py.File(nxtomo(tmp_path / name, entry, detector), "a") as file:
        file[entry].attrs["NX_class"] = "NXsubentry"
        file[entry.split("/")[0]].attrs["NX_class"] = "NXentry"
        file[f"{entry}/instrument/log"] = h5py.ExternalLink("not-copied.h5", "/")
    scan = load_data(tmp_path / name)
    assert_counts(scan)
    assert scan.angles == pytest.approx(DEGREES)
    assert (scan.frames[2:5, 1:3] == FRAMES[2:5, 1:3]).all() and not isinstance(scan.frames, np.ndarray)
    assert {"left out as invalid: frames 7", "left out for alignment: frames 12"} < set(scan.notes)


def test_nxtomo_notes_what_it_does_not_use(tmp_path):
    with h5py.File(nxtomo(tmp_path / "s.nxs"), "a") as file:
        file["entry0000/sample/x_translation"] = [0, 0, 9, 9, 0, 0, 0, 0, 0, 0, 0, 9, 0]
        file["entry0000/sample/y_translation"] = np.arange(13)
        panel = file["entry0000/instrument/detector"]
        panel["count_time"] = [1, 1, *[2] * 11]
        for name, angle, vector in ("ry", 180, [0, 1, 0]), ("rx", 0, [1, 0, 0]), ("rz", 2, [0, 0, 1]):
            panel[f"transformations/{name}"] = angle
            panel[f"transformations/{name}"].attrs.update(transformation_type="rotation", vector=vector, units="degree")
    scan = load_data(tmp_path / "s.nxs")
    assert_counts(scan)
    for note in "y_translation moves by 6", "the columns are stored mirrored", "rz is not used", "from 1 to 2":
        assert note in notes(scan)
    assert "x_translation" not in notes(scan)


@pytest.mark.parametrize(
    ("keys", "message"), [([0] * 12, "12 entries, but there are 13"), ([7] * 13, "is 7 for frame 0")]
)
def test_bad_image_keys(tmp_path, keys, message):
    with h5py.File(nxtomo(tmp_path / "s.nx"), "a") as file:
        del file["entry0000/instrument/detector/image_key"]
        file["entry0000/instrument/detector/image_key"] = keys
    refused(tmp_path / "s.nx", message)


def test_one_of_several_entries(tmp_path):
    path = nxtomo(nxtomo(tmp_path / "s.nx", "a"), "b", offset=1)
    refused(path, f"several scans, a, b; name one as in {path}/a")
    refused(path / "c", "no NeXus entry 'c' with frames; the file holds a, b")
    assert_counts(load_data(path / "b"), 1)
    with h5py.File(path, "a") as file:
        file.attrs["default"] = "b"
    assert_counts(load_data(path), 1)
    assert "left unread: a" in notes(load_data(path))
    assert_counts(load_data(path / "a"))


def master(folder, kind, **options):
    """Data Exchange whose frames lie in other files."""
    folder.mkdir()
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for number in range(3):
        with h5py.File(folder / f"part{number}.h5", "w") as file:
            file.create_dataset("data", data=FRAMES[2 * number : 2 * number + 2], **options)
        layout[2 * number : 2 * number + 2] = h5py.VirtualSource(f"part{number}.h5", "data", (2, 4, 5))
    with h5py.File(folder / "inner.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with h5py.File(exchange(folder / "s.h5", data_white=FLATS, data_dark=DARKS), "a") as file:
        if kind == "nested":
            layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
            layout[:] = h5py.VirtualSource("inner.h5", "data", FRAMES.shape)
        if kind in ("virtual", "nested"):
            file.create_virtual_dataset("exchange/data", layout)
        else:
            file["outer"] = h5py.ExternalLink("inner.h5", "/")
            file["exchange/data"] = h5py.SoftLink("/outer/data")
    return folder / "s.h5"


@pytest.mark.parametrize("kind", ["virtual", "nested", "linked"])
def test_frames_in_other_files_are_read_or_named(tmp_path, kind):
    master(tmp_path / "written", kind)
    folder = (tmp_path / "written").rename(tmp_path / "moved")
    scan = load_data(folder / "s.h5")
    assert_counts(scan)
    write_arrays(folder / "part1.h5", data=FRAMES[:1])
    refused(folder / "s.h5", "part1.h5 than its shape (1, 4, 5)")
    write_arrays(folder / "part1.h5", other=FRAMES[:2])
    refused(folder / "s.h5", "part1.h5, which has no such array")
    (folder / "part1.h5").write_bytes(b"cut short")
    refused(folder / "s.h5", "part1.h5, which cannot be read as HDF5")
    (folder / "part1.h5").unlink()
    refused(folder / "s.h5", "needs the file part1.h5, which is missing")
    with pytest.raises(InputError, match=r"part1\.h5 has changed"):
        scan.frames[:]
    (folder / "inner.h5").unlink()
    refused(folder / "s.h5", f"needs the file {'part1' if kind == 'virtual' else 'inner'}.h5")


@pytest.mark.parametrize(("source", "message"), [("flat", "no source for its frame 3"), ("frames", "made of itself")])
def test_a_virtual_dataset_with_a_gap_or_a_loop(tmp_path, source, message):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    layout[:3] = h5py.VirtualSource(".", source, FLATS.shape)
    with h5py.File(write_arrays(tmp_path / "s.h5", flat=FLATS), "a") as file:
        file.create_virtual_dataset("frames", layout)
    refused(tmp_path / "s.h5", message)


def test_more_sources_than_may_be_open_at_once(tmp_path):
    layout = h5py.VirtualLayout((300, 5), "f8")
    for shot in range(300):
        write_arrays(tmp_path / f"{shot}.h5", data=np.full(5, shot + 1.0))
        layout[shot] = h5py.VirtualSource(f"{shot}.h5", "data", (5,))
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_virtual_dataset("sinogram", layout)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 200, limits[1]))
    try:
        assert load_data(tmp_path / "s.h5").sinogram[:, 0].tolist() == list(range(1, 301))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_an_eigers_master_file_in_a_process_that_has_not_loaded_its_filter(tmp_path):
    master(tmp_path / "e", "virtual", **hdf5plugin.Bitshuffle())
    with h5py.File(tmp_path / "e/master.h5", "w") as file:
        file.create_group("entry").attrs["NX_class"] = "NXentry"
        for number in range(3):
            file[f"entry/data/data_{number + 1:06}"] = h5py.ExternalLink(f"part{number}.h5", "data")
    np.save(tmp_path / "flat.npy", FLATS)
    code = "import sys, rtepetsc; print(rtepetsc.load_data(sys.argv[1], flat=sys.argv[2]).frames[1:5, 2, 3])"
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "e/master.h5", tmp_path / "flat.npy"], capture_output=True, text=True
    )
    assert done.stdout.strip() == str(FRAMES[1:5, 2, 3]), done.stderr


def test_a_file_that_the_caller_has_open(tmp_path):
    with h5py.File(exchange(tmp_path / "s.h5")):
        assert_counts(load_data(tmp_path / "s.h5"))


@pytest.mark.parametrize("name", ["frames", "flat", "exchange/data", "entry/instrument/detector/data"])
@pytest.mark.parametrize(("shots", "message"), [(2 * 10**9, "claims the shape"), (10**6, "only 0% of it was ever")])
def test_a_header_that_claims_too_much(tmp_path, name, shots, message):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset(name, (shots, 4, 5), "u2", chunks=(1, 4, 5))[:6] = FRAMES
        file.update({"entry/definition": "NXtomo"} if name.startswith("entry") else {})
        file.update({"frames": FRAMES} if name == "flat" else {})
    refused(tmp_path / "s.h5", message)


def test_a_scan_that_was_cut_short_is_noted(tmp_path):
    with h5py.File(write_arrays(tmp_path / "s.h5", flat=FLATS), "a") as file:
        file.create_dataset("frames", (8, 4, 5), "u2", chunks=(1, 4, 5))[:6] = FRAMES
    assert "only 75% of it was ever written" in notes(load_data(tmp_path / "s.h5"))


def test_a_helsinki_orbit_in_3d_gets_the_way_forward(tmp_path):
    savemat(tmp_path / "s.mat", {"CtDataFull": {"sinogram": FRAMES, "parameters": {"angles": DEGREES}}})
    refused(tmp_path / "s.mat", "save its sinogram, as shots x [rows x] columns")


def test_a_gap_in_numbered_sources(tmp_path):
    for number in range(3):
        write_arrays(tmp_path / f"part{number}.h5", data=FRAMES[2 * number : 2 * number + 2])
    space = h5py.h5s.create_simple((0, 4, 5), (h5py.h5s.UNLIMITED, 4, 5))
    space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), (2, 1, 1), (2, 4, 5))
    plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plist.set_virtual(space, b"part%b.h5", b"data", h5py.h5s.create_simple((2, 4, 5)))
    with h5py.File(tmp_path / "s.h5", "w") as file:
        h5py.h5d.create(file.id, b"sinogram", h5py.h5t.NATIVE_UINT16, space, dcpl=plist)
    assert (load_data(tmp_path / "s.h5").sinogram[:] == FRAMES).all()
    (tmp_path / "part1.h5").unlink()
    refused(tmp_path / "s.h5", "needs the file part1.h5, which is missing")
