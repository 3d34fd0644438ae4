"""Orbits as files hold them: our own arrays, Data Exchange and NXtomo, whole or spread over several files."""

import re

import h5py
import numpy as np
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
