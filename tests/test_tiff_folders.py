"""TIFF files as instruments name and write them: each finds its role and its place, and the notes say so."""

import numpy as np
import pytest
import tifffile
from test_scan_files import COUNTS, DARK, FLAT, FRAMES, assert_holds, pages, refused, tiffs

from rtepetsc import load_data


def scan(folder, frames="p_{}.tif", flats="flat_{}.tif", darks="dark_{}.tif"):
    for pattern, stack in zip((frames, flats, darks), COUNTS.values(), strict=True):
        tiffs(folder, pattern, stack)
    return folder


def named(folder, names):
    """The first frames under these names, and the flats and darks."""
    for name, frame in zip(names, FRAMES, strict=False):
        tifffile.imwrite(folder / f"{name}.tif", frame)
    tiffs(folder, "flat_{}.tif", FLAT)
    return folder


@pytest.mark.parametrize(
    "patterns",
    [
        ("p{}.tif", "flatframes/{}.tif", "darkframes/{}.tif"),
        ("proj/{}.tif", "flt/{}.tif", "drk/{}.tif"),
        ("p{}.tif", "air/{}.tif", "offset/{}.tif"),
        ("p{}.tif", "whiteref{}.tif", "darkcurrent{}.tif"),
        ("tomo/p{}.tif", "tomo/flat{}.tif", "tomo/dark{}.tif"),
        ("p{}.tif", "flats and darks/flat{}.tif", "flats and darks/dark{}.tif"),
        ("white_oak_{:04}.tif", "flat_{:04}.tif", "dark_{:04}.tif"),
        ("dark_wood_{}.tif", "dark_wood_flat_{}.tif", "df_{}.tif"),
        ("white_oak/{}.tif", "flats/{}.tif", "darks/{}.tif"),
        ("walnut/{}.tif", "flats/{}.tif", "darks/{}.tif"),
        ("offset_scan/{}.tif", "flats/{}.tif", "darks/{}.tif"),
        ("offset_{}.tif", "flats/{}.tif", "sample_dark_{}.tif"),
        ("whitebeam_{}.tif", "flat_{}.tif", "dark_{}.tif"),
        ("black_pepper_{}.tif", "flat_{}.tif", "bias_{}.tif"),
    ],
)
def test_roles(tmp_path, patterns):
    found = load_data(scan(tmp_path, *patterns))
    assert_holds(found, COUNTS)
    for note, key, pattern in zip(found.notes, COUNTS, patterns, strict=True):
        assert note.startswith(f"{key}: {pattern.format(1)} to ") and note.endswith(f"({len(COUNTS[key])} files)")


@pytest.mark.parametrize(
    "other",
    [
        "flat_corrected/{}.tif",
        "DarkSubtracted/{}.tif",
        "flat_corrected_{}.tif",
        "white_oak/{}.tif",
        "offset/{}.tif",
        "misc/old/{}.tif",
        "frames/binned/{}.tif",
        "frames_normalised/{}.tif",
        "overview{}.tif",
    ],
)
def test_what_is_left_is_named(tmp_path, other):
    tiffs(scan(tmp_path, "frames/{}.tif"), other, FRAMES)
    found = load_data(tmp_path)
    assert_holds(found, COUNTS)
    assert found.notes[-1].startswith(f"not used: {other.format(1)} to ")


def test_flats_before_and_after_are_all_taken(tmp_path):
    tiffs(scan(tmp_path, flats="flats_1_before/{}.tif"), "flats_2_after/{}.tif", FLAT + 1)
    assert_holds(load_data(tmp_path), COUNTS | {"flat": np.concatenate([FLAT, FLAT + 1])})


def test_a_refusal_tells_what_was_found(tmp_path):
    tiffs(tmp_path, "flat_corrected/{}.tif", FRAMES)
    refused(tmp_path, "it holds flat_corrected/1.tif to 11.tif (11 files): give the frames' own folder")
    tiffs(tmp_path, "p{}.tif", FRAMES)
    refused(tmp_path, "not used: flat_corrected/1.tif")
    scan(tmp_path / "two", "oak/{}.tif", "flats/{}.tif", "elm/{}.tif")
    refused(tmp_path / "two", "has no TIFF frames")


@pytest.mark.parametrize(
    "name",
    [
        lambda i: f"p_{i:03}_20240131T12{(55 + i) // 60:02}{(55 + i) % 60:02}",
        lambda i: f"p_{i:03}_2024-01-31_12-{(55 + i) // 60:02}-{(55 + i) % 60:02}.{i * 7:03}",
        lambda i: f"p_{i:03}_12{(55 + i) // 60:02}{(55 + i) % 60:02}",
        lambda i: f"p_{i:03}_{'31Jan' if i < 5 else '01Feb'}2024_{'11-59-50_PM' if i < 5 else '12-00-10_AM'}",
        lambda i: f"p_{i}_{1700000000 + i + i // 6}",
        lambda i: f"20240131_12{(55 + i) // 60:02}{(55 + i) % 60:02}_p{i}",
        lambda i: f"p_{i}_{2.5 * i - 10}",
        lambda i: f"tilt_45deg_{i}",
    ],
)
def test_names_with_a_counter_and_more(tmp_path, name):
    assert_holds(load_data(named(tmp_path, map(name, range(11)))), {"frames": FRAMES, "flat": FLAT})
    (tmp_path / f"{name(2)}.tif").unlink()
    refused(tmp_path, f"a frame is missing between {name(1)}.tif and {name(3)}.tif")


@pytest.mark.parametrize(
    ("names", "angles"),
    [
        (["p_000_-10.0deg", "p_001_0.0deg", "p_002_+10.5deg"], [-10, 0, 10.5]),
        (["p_0_30deg", "p_1_-30deg", "p_2_0deg"], [30, -30, 0]),
        (["p_-10deg", "p_-2.5deg", "p_0.25deg", "p_0.5deg", "p_10deg"], [-10, -2.5, 0.25, 0.5, 10]),
        (["p_0_-30deg", "p_1_-20deg"], [-30, -20]),
        (["p-5deg", "p-10deg", "p-15deg"], [5, 10, 15]),
        (["p--5deg", "p-0deg", "p-5deg"], [-5, 0, 5]),
        (["m7p5°", "0°", "7p5°"], [-7.5, 0, 7.5]),
        (["tilt30deg_0rad", "tilt30deg_0.5rad"], [0, np.degrees(0.5)]),
    ],
)
def test_angles_in_names(tmp_path, names, angles):
    found = load_data(named(tmp_path, names))
    assert_holds(found, {"frames": FRAMES[: len(names)], "flat": FLAT, "angles": angles})
    assert found.notes[-1] == f"angles: {angles[0]:g} to {angles[-1]:g} degrees, from the files' names"


def test_numbers_that_are_no_angles(tmp_path):
    assert load_data(named(tmp_path, [f"p_{i}_{i // 2}_{i % 2 * 5}deg" for i in range(4)])).angles is None
    (tmp_path / "signs").mkdir()
    refused(named(tmp_path / "signs", ["p_-10", "p_-5", "p_0"]), "not of one series")


def test_a_file_takes_its_own_companions(tmp_path):
    stacks = {"scan": FRAMES, "scan_flat": FLAT, "scan_flat_corrected": FRAMES, "dark": DARK, "dark_wood": FRAMES}
    for name, stack in stacks.items():
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", stack, photometric="minisblack")
    found = load_data(tmp_path / "scan.ome.tif")
    assert_holds(found, COUNTS)
    assert found.notes[-1] == "not used: dark_wood.ome.tif, scan_flat_corrected.ome.tif"


@pytest.mark.parametrize(("place", "marked"), [(0, True), (0, False), (4, True), (11, False)])
def test_a_thumbnail_is_no_frame(tmp_path, place, marked):
    with tifffile.TiffWriter(tmp_path / "s.tif") as tiff:
        for number, image in enumerate([*FRAMES[:place], np.zeros((3, 3, 3), "u1"), *FRAMES[place:]]):
            tiff.write(image, subfiletype=int(marked and number == place), metadata=None)
    found = load_data(tmp_path / "s.tif", flat=3000)
    np.testing.assert_array_equal(found.frames, FRAMES, strict=True)
    assert "s.tif: thumbnail pages are not used" in found.notes
    tifffile.imwrite(tmp_path / "s.tif", FRAMES[0, :5], append=True, metadata=None)
    refused(tmp_path / "s.tif", "page 13 has the shape (5, 7)", flat=3000)


@pytest.mark.parametrize(
    "options", [{"compression": name} for name in ("zstd", "lzw", "packbits", "jpeg2000")] + [{"truncate": True}]
)
def test_codecs(tmp_path, options):
    pages(tmp_path / "s.tif", FRAMES, **options)
    np.testing.assert_array_equal(load_data(tmp_path / "s.tif", flat=3000).frames[:, 2:4], FRAMES[:, 2:4])


@pytest.mark.parametrize(("alpha", "planar"), [(0, False), (1, False), (0, True), (1, True)])
def test_grey_saved_as_colour(tmp_path, alpha, planar):
    colour = np.stack([FRAMES] * 3 + [np.full_like(FRAMES, 65535)] * alpha, axis=1 if planar else -1)
    tiffs(tmp_path, "p{}.tif", colour, photometric="rgb", planarconfig="separate" if planar else "contig")
    found = load_data(tmp_path, flat=3000)
    np.testing.assert_array_equal(found.frames[:, 1:3], FRAMES[:, 1:3])
    assert "p1.tif and 10 more: grey saved as colour is taken as one channel" in found.notes


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("count", [3, 4])
def test_a_few_flats_in_one_array(tmp_path, count, compression):
    pages(tmp_path / "s.tif", FRAMES)
    options = {"photometric": "rgb", "planarconfig": "separate", "compression": compression}
    tifffile.imwrite(tmp_path / "flat.tif", FRAMES[:count], **options)
    np.testing.assert_array_equal(load_data(tmp_path / "s.tif").flat[1:, 2:5], FRAMES[1:count, 2:5])
    tifffile.imwrite(tmp_path / "flat.tif", FRAMES[:count], **options, metadata=None)
    refused(tmp_path / "s.tif", f"{count} channels that differ")


def test_patterns(tmp_path):
    scan(tmp_path, "frames/p{}.tif", "flats/{}.tif", "frames/dark{}.tif")
    tiffs(tmp_path, "frames/q{}.tif", FRAMES[::-1])
    found = load_data(tmp_path / "frames/p*")
    assert_holds(found, COUNTS)
    assert found.notes[-1] == "not used: q1.tif to q11.tif (11 files)"
    assert_holds(load_data(tmp_path / "frames/[pd]*.tif"), COUNTS)
    refused(tmp_path / "frames/*.tif", "not of one series")
    refused(tmp_path / "frames/z*.tif", "no file matches")
    refused(tmp_path / "*/p1.tif", "not of folders")


def test_a_folder_of_frames_names_the_darks_beside_it(tmp_path):
    scan(tmp_path, "frames/{}.tif", "flats/{}.tif", "darks/{}.tif")
    tiffs(tmp_path, "flats/old/a.tif", FLAT[:1])
    found = load_data(tmp_path / "frames", flat=tmp_path / "flats")
    assert found.dark is None
    assert found.notes[-2:] == ("not used: ../darks/1.tif to 2.tif (2 files)", "in the flat, not used: old/a.tif")


def test_a_pattern_of_arrays(tmp_path):
    for number, frame in enumerate(FRAMES):
        np.save(tmp_path / f"p{number}.npy", frame)
        np.savez(tmp_path / f"p{number}.npz", frames=FRAMES, flat=FLAT)
    np.testing.assert_array_equal(load_data(tmp_path / "p*.npy", flat=1).frames[2:, 1:3], FRAMES[2:, 1:3])
    refused(tmp_path / "p*.npz", "p0.npz holds more than frames")
    (tmp_path / "p4.npy").unlink()
    refused(tmp_path / "p*.npy", "a frame is missing between p3.npy and p5.npy", flat=1)
