"""Every data format gives the same readings, however it was saved, and a bad file is explained."""

import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from rtepetsc.errors import InputError
from rtepetsc.experiment.geometry import Domain, Grid
from rtepetsc.io.data.data_file import load_data, save_data
from rtepetsc.measurement.data import Data, check_size

ARRAYS = {
    "points": np.array([[-0.5, 1.25], [0.125, 2.0], [0.5, 1.375]]),
    "sources": np.array([-0.5, 0.0, 0.25]),
    "radiance": np.array([[1234.5, 2.125, 3.0], [4.0, np.nan, 6e-5], [7.0, 8.0, 9.75]]),
}
DATA = Data(**ARRAYS)
ROWS = [f"{x},{y},{a},{u}" for (x, y), us in zip(DATA.points, DATA.radiance, strict=True)
        for a, u in zip(DATA.sources, us, strict=True)]  # fmt: skip
CSV = "\n".join(["x1,y,alpha,radiance", *ROWS, ""])
GERMAN = CSV.replace(",", ";").replace(".", ",")


def assert_same(found, expected=DATA):
    np.testing.assert_equal(vars(found) | {"repeats": 0}, vars(expected))


def refused(path, message, **options):
    with pytest.raises(InputError, match=re.escape(message)):
        load_data(path, **options)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "csv", "TSV"])
@pytest.mark.parametrize("dim", [2, 3])
def test_round_trip(tmp_path, suffix, dim):
    random = np.random.default_rng(dim)
    readings = np.where(random.random((2, 7, 4)) < 0.1, np.nan, random.lognormal(0, 9, (2, 7, 4)))
    data = Data(random.random((7, dim)), random.random(4), *readings).distinct(0)
    save_data(data, tmp_path / f"d.{suffix}")
    assert [path.name for path in tmp_path.iterdir()] == [f"d.{suffix}"]
    assert_same(load_data(tmp_path / f"d.{suffix}"), data)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_a_cut_file_is_refused(tmp_path, suffix):
    path = tmp_path / f"d.{suffix}"
    save_data(DATA, path)
    whole = path.read_bytes()
    for length in range(0, len(whole) * 3 // 4, 41):
        path.write_bytes(whole[:length])
        refused(path, str(path))


def test_matlab_7_3_has_reversed_axes(tmp_path):
    with h5py.File(tmp_path / "d.mat", "w", userblock_size=512) as file:
        for name, values in ARRAYS.items():
            file.create_dataset(name.title(), data=np.atleast_2d(values).T).attrs["MATLAB_class"] = np.bytes_("double")
    with (tmp_path / "d.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    assert_same(load_data(tmp_path / "d.mat"))


def test_matlab_5_with_columns_and_other_variables(tmp_path):
    savemat(tmp_path / "d.mat", {**ARRAYS, "notes": {"by": "me"}}, oned_as="column", do_compression=True)
    assert_same(load_data(tmp_path / "d.mat"))
    savemat(tmp_path / "d.mat", {**ARRAYS, "radiance": {"u": 1}})
    refused(tmp_path / "d.mat", "class struct")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radiance": np.ones((3, 4))}, "radiance has shape (3, 4), but points x sources is (3, 3)"),
        ({"sources": [1, 2], "radiance": np.ones((2, 3))}, "transpose it"),
        ({"points": np.ones(3)}, "points needs a row"),
        ({"sources": np.ones((3, 3))}, "must be a vector"),
        ({"sources": [0, 1, np.nan]}, "sources holds NaN"),
        ({"radiance": np.full((3, 3), np.inf)}, "infinity"),
        ({"radiance": np.ones((3, 3), complex)}, "real numbers"),
        ({"radiance": np.array([{}])}, "pickled"),
        ({"refrence": 1}, "did you mean 'reference'?"),
        ({"Points": 1}, "keep one"),
        ({"format_version": 5}, "format_version = 5 is newer"),
    ],
)
def test_bad_arrays(tmp_path, change, message):
    np.savez(tmp_path / "d.npz", **ARRAYS | change)
    refused(tmp_path / "d.npz", message)


def test_size_is_checked_before_loading(tmp_path):
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file.update({"points": DATA.points, "sources": DATA.sources})
        file.create_dataset("radiance", shape=(10**6, 10**6), dtype=float, chunks=(8, 8))
    refused(tmp_path / "d.h5", "radiance has 1,000,000,000,000 entries, which need about 48,000.0 GB of memory")


def test_bad_paths(tmp_path):
    refused(tmp_path / "absent.npz", "No such file")
    refused(tmp_path / "d.xlsx", "must end in one of .npz")
    with pytest.raises(InputError, match="cannot be written: No such file"):
        save_data(DATA, tmp_path / "absent" / "d.npz")


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode("utf-8-sig"),
        CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("Messung \u00fcber Nacht\n\n" + GERMAN.replace("1234", "1.234") + ";;;\n").encode("cp1252"),
        CSV.upper().replace("\n", "\r\r").encode(),
        ("# " + CSV.replace(",", "  ")).encode(),
        CSV.replace("1234.5", '"1,234.5"').replace("nan", "").rstrip().encode(),
        CSV.replace("radiance\n", "Radiance (W/m2)\nm,m,m,W/m2\n").replace("-0.5", "\u22120.5").encode(),
        "\n".join(",".join(["id", *line.split(",")[::-1]]) for line in CSV.split()).encode(),
        "\n".join(["x1,y,alpha,radiance", *ROWS[:4:-1], "x1,y,alpha,radiance", *ROWS[:4], ROWS[0], ""]).encode(),
    ],
    ids=["bom", "utf16", "german", "capitals", "savetxt", "grouped", "units", "columns", "joined"],
)
def test_csv_as_people_save_it(tmp_path, content):
    (tmp_path / "d.csv").write_bytes(content)
    assert_same(load_data(tmp_path / "d.csv"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV[:-12], "line 10 has 2 fields, but the header has 4; is the file truncated?"),
        (CSV[: CSV.rindex(",8.0") + 3], "looks truncated"),
        (CSV.replace("2.125", "2,125"), "line 3 has 5 fields"),
        (GERMAN.replace("9,75", "9.75"), "line 10: radiance = '9.75' is not a number with a decimal comma"),
        ("x1;y;alpha;radiance\n1;2;0;1,234\n", "decimal mark or a thousands separator"),
        (CSV + "#DIV/0!,2,0,1\n", "line 11: x1 = '#DIV/0!'"),
        (CSV + ",2,0,1\n", "line 11: x1 is missing"),
        (CSV + "0.5,1.375,0.25,1\n", "such as 9.75 and 1 for the detector at (0.5, 1.375) and the source at 0.25"),
        (CSV.replace("radiance", "radience"), "did you mean 'radiance'?"),
        (CSV.replace("radiance", "radiance (dB)"), "lacks 'radiance'"),
        ("\n".join(ROWS), "no header"),
        ("x1,y,alpha,radiance,turn\n0,2,0,1,0\n0,2,0,1,90\n", "turn runs from 0 to 90; write a file for each view"),
        ("# format_version = 5\n" + CSV, "is newer"),
    ],
)
def test_bad_csv(tmp_path, text, message):
    (tmp_path / "d.csv").write_text(text)
    refused(tmp_path / "d.csv", message)


def test_reference_file_is_matched_by_point_and_source(tmp_path):
    random = np.random.default_rng(0)
    data = Data(random.random((9, 2)), random.random(5), random.random((9, 5)))
    rows, columns = random.permutation(8), random.permutation(5)
    empty = Data(np.float32(data.points[rows]), data.sources[columns], 2 * data.radiance[rows][:, columns])
    save_data(data, tmp_path / "d.npz")
    save_data(empty, tmp_path / "empty.csv")
    expected = np.vstack([2 * data.radiance[:8], np.full(5, np.nan)])
    assert_same(load_data(tmp_path / "d.npz", reference=tmp_path / "empty.csv"), replace(data, reference=expected))
    save_data(replace(empty, sources=empty.sources + 1), tmp_path / "empty.csv")
    refused(tmp_path / "d.npz", "lacks 5 of the data's sources", reference=tmp_path / "empty.csv")


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "csv"])
def test_a_turn_is_kept_and_alone_needs_version_2(tmp_path, suffix, monkeypatch):
    turned = replace(DATA, turn=-90)
    assert_same(load_data(Path(__file__).parent / f"formats/2/turned.{suffix}"), turned)
    save_data(turned, tmp_path / f"turned.{suffix}")
    save_data(DATA, tmp_path / f"plain.{suffix}")
    assert_same(load_data(tmp_path / f"turned.{suffix}"), turned)
    for module in "named_arrays", "csv_file":
        monkeypatch.setattr(f"rtepetsc.io.data.{module}.NEWEST_VERSION", 1)
    assert_same(load_data(tmp_path / f"plain.{suffix}"))
    refused(tmp_path / f"turned.{suffix}", "format_version = 2 is newer")


def test_a_turn_in_a_comment_or_a_noisy_column(tmp_path):
    logged = [f"{row},{turn}" for row, turn in zip(ROWS, ["", 90.02, 89.99] * 3, strict=True)]
    for text in "# Turn = 90\n" + CSV, "\n".join(["x1,y,alpha,radiance,turn (deg)", *logged, ""]):
        (tmp_path / "d.csv").write_text(text)
        assert_same(load_data(tmp_path / "d.csv"), replace(DATA, turn=90))
    save_data(replace(DATA, turn=180), tmp_path / "empty.npz")
    refused(tmp_path / "d.csv", "the reference is at turn 180", reference=tmp_path / "empty.npz")


def rig(dim):
    points, sources = Grid(Domain(dim), (16 if dim == 2 else 6,) * dim).detectors(), np.linspace(-1, 1, 17)
    return Data(points, sources, np.random.default_rng(0).uniform(1, 2, (len(points), 17))).distinct(0)


def logged(path, data, noise, factors=(1,), share=1.0):
    """Writes a row for each reading times each factor, with noise on a share of the positions."""
    places = np.column_stack([np.repeat(data.points, 17, axis=0), np.tile(data.sources, len(data.points))])
    rows = np.vstack([np.column_stack([places, factor * data.radiance.ravel()]) for factor in factors])
    random, shape = np.random.default_rng(1), rows[:, :-1].shape
    rows[:, :-1] += random.normal(0, noise, shape) * (random.random(shape) < share)
    names = "x1,x2,y" if data.points.shape[1] == 3 else "x1,y"
    np.savetxt(path, random.permutation(rows), delimiter=",", header=f"{names},alpha,radiance")
    return path


@pytest.mark.parametrize(("noise", "share"), [(1e-6, 1), (1e-5, 1), (1e-4, 1), (1e-3, 1), (1e-5, 0.002)])
@pytest.mark.parametrize("dim", [2, 3])
def test_noisy_positions_and_repeats_in_a_csv(tmp_path, dim, noise, share):
    data = rig(dim)
    for factors in (1,), (0.98, 1.02):
        found = load_data(logged(tmp_path / "d.csv", data, noise, factors, share))
        assert found.repeats == found.distinct(1e-6).repeats == (len(factors) - 1) * data.radiance.size
        np.testing.assert_allclose(found.radiance, data.radiance)
        np.testing.assert_allclose(found.points, data.points, atol=2 * noise)
        np.testing.assert_allclose(found.sources, data.sources, atol=noise)


@pytest.mark.parametrize("noise", [1e-5, 1e-4])
@pytest.mark.parametrize("dim", [2, 3])
def test_noisy_positions_and_repeats_in_arrays(tmp_path, dim, noise):
    data, random = rig(dim), np.random.default_rng(2)
    points, sources = (random.normal(np.concatenate([x, x]), noise) for x in (data.points, data.sources))
    radiance = np.kron([[0.9, 1.1], [np.nan, 1.0]], data.radiance)
    save_data(Data(points, sources, radiance), tmp_path / "d.npz")
    found = load_data(tmp_path / "d.npz", reference=logged(tmp_path / "empty.csv", data, noise, [2])).distinct(1e-6)
    assert found.repeats == 2 * data.radiance.size
    np.testing.assert_allclose([found.radiance, found.reference], [data.radiance, 2 * data.radiance])
    assert [len(set(x)) for x in found.points.T] == [len(set(x)) for x in data.points.T]


@pytest.mark.parametrize(
    "x1",
    [
        np.cos(np.linspace(np.pi, 0, 200)) / 2,
        np.add.outer(np.linspace(-0.5, 0.5, 9), [0, 0.005]).ravel(),
        np.linspace(-0.5, 0.5, 3000),
        np.sort(np.random.default_rng(0).uniform(-0.5, 0.5, 300)),
    ],
    ids=["graded", "pairs", "dense", "scattered"],
)
def test_positions_that_are_close_by_design_stay_apart(tmp_path, x1):
    data = Data(np.column_stack([x1, 2 + 0 * x1]), [-1, 0, 1], np.random.default_rng(0).random((len(x1), 3)))
    save_data(data, tmp_path / "d.csv")
    assert_same(load_data(tmp_path / "d.csv").distinct(1e-6), data)


def test_the_limit_on_readings_is_the_memory(monkeypatch):
    monkeypatch.setattr("rtepetsc.measurement.data.room", lambda: 64e9)
    check_size("radiance", 10**9)
    monkeypatch.setattr("rtepetsc.measurement.data.room", lambda: 1e9)
    with pytest.raises(InputError, match=r"there are 1\.0 GB"):
        check_size("radiance", 40_000_000)
