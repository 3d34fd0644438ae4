"""The angles and the parallel rays of a folder of TIFFs."""

import re
from pathlib import Path

import numpy as np
import pytest
from test_scan_files import FLAT, FRAMES, assert_holds, refused, tiffs

from rtepetsc import Scan, load_data, save_data

ANGLES = [-22.5, 0, 100.25]
ORBIT = {
    "frames": FRAMES[:3, 0],
    "flat": FLAT[:2, 0],
    "angles": np.array([0.0, 90.0, 180.0]),
    "vectors": np.array([[0, 1, 0, 9, 0.5, 0], [-1, 0, -9, 0, 0, 0.5], [0, -1, 0, -9, -0.5, 0]], float),
    "parallel": True,
}


@pytest.fixture
def folder(tmp_path):
    tiffs(tmp_path, "p{}.tif", FRAMES[:3])
    tiffs(tmp_path, "flat{}.tif", FLAT)
    return tmp_path


def test_the_sample_of_version_4():
    assert_holds(load_data(Path(__file__).parent / "formats/4/orbit-tiffs"), ORBIT)


def test_a_folder_is_written_in_the_oldest_version_that_holds_it(tmp_path):
    for left_out, versions in (
        ((), "44"),
        (("angles",), "4"),
        (("vectors", "parallel"), "4"),
        (("angles", "parallel"), "2"),
    ):
        contents = {key: value for key, value in ORBIT.items() if key not in left_out}
        save_data(Scan(**contents), tmp_path / "s")
        assert_holds(load_data(tmp_path / "s"), contents)
        text = "".join(path.read_text() for path in tmp_path.glob("s/*.csv"))
        assert re.findall(r"format_version = (\d)", text) == list(versions)


def test_a_header_of_rays_is_never_taken_for_sources(tmp_path):
    save_data(Scan(**ORBIT), tmp_path / "s")
    path = tmp_path / "s/vectors.csv"
    rows = path.read_text().partition("\n")[2]
    path.write_text("rayX,rayY,dX,dY,uX,uY\n" + rows)
    refused(tmp_path / "s", "line 1: the header lacks centre_x1, centre_y, ray_x1, ray_y")
    save_data(Scan(**ORBIT | {"parallel": False}), tmp_path / "fan")
    save_data(Scan(**ORBIT), tmp_path / "s")
    refused(tmp_path / "s", "its rays are not parallel", reference=tmp_path / "fan")


@pytest.mark.parametrize(
    "text",
    [
        "-22.5\n0\n100.25",
        "Scan 7 of 2024-01-31\n\nWinkel\n-22,5\n0\n100,25\n",
        "angle\n-22,5\n0,0\n100,25\n",
        "-22.5°\n0°\n100.25°\n",
        "-22.5 deg\n0 deg\n100.25 deg\n",
        "-22.5, 0, 100.25\n",
        "0 -22.5\n1 0\n2 100.25\n",
        "0,-22.5\n1,0\n2,100.25\n",
        "frame;time;Angle [deg]\n2;9,5;0\n1;3,5;-22,5\n3;11;100,25\n",
        "angle,remark\n-22.5,first try\n0\n100.25,ok\n",
        "file,theta\np3.tif,100.25\np1.tif,-22.5\np2.tif,0\n",
        "# radians\n" + "\n".join(map(str, np.radians(ANGLES))),
        "n theta_rad\n" + "\n".join(f"{n} {angle}" for n, angle in enumerate(np.radians(ANGLES))),
    ],
)
def test_angles_as_people_save_them(folder, text):
    (folder / "Angles.txt").write_text(text, encoding="utf-8")
    np.testing.assert_allclose(load_data(folder).angles, ANGLES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n1\n", "it has 2 angles, but there are 3 frames"),
        ("0\nnan\n2\n", "line 2: 'nan' is not a number"),
        ("0,0\n1,2\n2,4\n", "'2,4' may be one number or two"),
        ("frame,angle\n0,\n1,\n2,\n", "the column 'frame', but no angles"),
        ("5 1\n7 2\n9 4\n", "head just one of them angle"),
        ("degrees or radians\n0\n1\n2\n", "both degrees and radians"),
        ("file,angle\np1.tif,0\np2.tif,1\np4.tif,2\n", "no row for p3.tif"),
        ("0\n1\n2\n# format_version = 5\n", "is newer"),
    ],
)
def test_bad_angles(folder, text, message):
    (folder / "angles.csv").write_text(text)
    refused(folder, message)


def test_angles_that_may_be_radians_and_a_gap_are_noted(folder):
    (folder / "angles.txt").write_text("0\n1.0\n2.0\n3.1\n")
    tiffs(folder, "p5.tif", FRAMES[:1])
    *_, unit, gap = load_data(folder).notes
    assert unit.startswith("angles: 0 to 3.1 degrees, from angles.txt, which has no unit; if they are radians")
    assert gap == "a frame is missing between p3.tif and p5.tif"


def test_vectors_need_no_angles(tmp_path):
    save_data(Scan(**ORBIT), tmp_path / "s")
    (tmp_path / "s/angles.csv").write_text("see the log book")
    scan = load_data(tmp_path / "s")
    assert scan.angles is None and "angles.csv: it holds no angles" in scan.notes[-1]
