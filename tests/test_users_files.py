"""Commands remove only the files that they can show they wrote."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure
from mpi4py import MPI
from PIL import Image
from test_cli import command, saved, solver, workplace  # noqa: F401
from test_output import made

import rtepetsc as rt
from rtepetsc.io.checkpoint import Checkpoint
from rtepetsc.io.ownership import MARKER
from rtepetsc.io.results import saving, scene

FORMATS = Path(__file__).parent / "formats"
OUT = Path("out/case")
INTERRUPTED = {"converged": False, "interrupted": True, "reason": "wall time"}
CONVERGED = {"converged": True, "reason": "small gradient"}


class Killed(BaseException):
    """Stands for a kill, since no handler of errors catches it."""


def kill(*_, **__):
    raise Killed


@pytest.fixture
def mock(request):
    return request.getfixturevalue("solver")


def plant(folder, *names):
    """Writes files of the user's, and returns a function that checks them."""
    paths = [Path(folder, name) for name in names]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    return lambda: all(path.read_text() == "mine" for path in paths)


def contents(folder):
    return {str(path.relative_to(folder)) for path in Path(folder).rglob("*")}


def save_state(folder):
    Checkpoint(Path(folder), {}, MPI.COMM_SELF).save({"stage": "first"}, {"x": np.ones(2)})


def test_a_scan_called_pieces_1_survives_its_reconstruction(mock):
    shutil.copytree(FORMATS / "2/scan-2d", "pieces-1")
    before = contents("pieces-1")
    for flag in "", "--overwrite":
        assert command(f"reconstruct case.toml --data pieces-1 --out . {flag}") == 0
    assert contents("pieces-1") == before and saved(".") == 2
    assert sorted(path.name for path in Path().glob("pieces-*")) == ["pieces-1", "pieces-3"]


def test_only_the_pieces_that_our_index_lists_are_removed():
    made().save(OUT, pictures=False)
    shutil.copytree(OUT / "pieces-1", OUT / "pieces-2")
    (OUT / "pieces-4").mkdir()
    names = "pieces-1/notes.txt", "pieces-1/piece-7.vti", "pieces-1/summary.json", "pieces-3/piece-0.vti", "pieces-5"
    intact = plant(OUT, *names)
    made().save(OUT, overwrite=True, pictures=False)
    assert intact() and (OUT / "pieces-4").is_dir()
    assert contents(OUT / "pieces-1") == {"notes.txt", "piece-7.vti", "summary.json"}
    assert contents(OUT / "pieces-2") == contents(OUT / "pieces-6") == {"piece-0.vti", "pieces.pvti"}


def test_nothing_is_removed_through_a_link(mock, capsys):
    command("run case.toml --series iterates")
    save_state(OUT / "checkpoint")
    Path("elsewhere").mkdir()
    for name in "pieces-1", "series", "checkpoint":
        (OUT / name).symlink_to((OUT / name).rename(Path("elsewhere", name)).absolute())
    before = contents("elsewhere")
    assert command("run case.toml --overwrite") == 2 and "symbolic link" in capsys.readouterr().err
    (OUT / "checkpoint").unlink()
    assert command("run case.toml --overwrite") == 0
    assert contents("elsewhere") == before


def test_an_index_cannot_have_a_file_outside_its_folders_removed(mock):
    made().save(OUT, pictures=False)
    save_state(OUT / "checkpoint")
    intact = plant("out", "piece-0.vti", "0.npz")
    index = OUT / "result.pvti"
    index.write_text(index.read_text().replace("pieces-1/", "pieces-1/../../"))
    index = OUT / "checkpoint/checkpoint.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"files": {"../../0.npz": []}}))
    assert command("run case.toml --overwrite") == 0 and intact()


@pytest.mark.parametrize("step", ["_stage_indexes", "_publish", "clear_folder"])
def test_the_next_save_removes_what_a_killed_one_left(monkeypatch, step):
    made().save(OUT, pictures=False)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(saving, step, kill)
        made().save(OUT, overwrite=True, pictures=False, exports=["tiff"])
    made().save(OUT, overwrite=True, pictures=False)
    assert [path.name for path in OUT.glob("pieces-*")] == ["pieces-3"]


@pytest.mark.parametrize("version", "12345")
def test_the_output_of_an_earlier_release_is_replaced_cleanly(mock, version):
    shutil.copytree(FORMATS / version / "result", OUT)
    shutil.copytree(min((FORMATS / version).glob("checkpoint-*")), OUT / "checkpoint")
    Figure().savefig(OUT / "frame.png")
    Image.new("RGB", (1400, 700)).save(OUT / "view.png")
    result = made()
    for home in "series", "series.partial":
        rt.Series(OUT / home, "iterates")(0, result.grid, result.box, result.fields)
        (OUT / home / "iterates" / MARKER).unlink()
    assert command("run case.toml --overwrite") == 0
    pieces = {"pieces-2", "pieces-2/piece-0.vti", "pieces-2/pieces.pvti"}
    assert contents(OUT) == {"summary.json", "result.pvti", "paraview_scene.py", "series", *pieces}


@pytest.mark.parametrize("flag", ["", "--resume", "--overwrite"])
def test_a_folder_called_checkpoint_is_no_checkpoint(mock, flag):
    names = "notes.txt", "state-mine/0.npz"
    intact = plant(OUT / "checkpoint", *names)
    assert command(f"run case.toml {flag}") == 0
    assert intact() and contents(OUT / "checkpoint") == {*names, "state-mine"}


@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
def test_files_beside_a_checkpoint_and_a_series_are_kept(mock, flag):
    command("run case.toml --series iterates --series radiance")
    mock.summary = INTERRUPTED
    assert command("run case.toml --overwrite --series iterates") == 3
    (state,) = OUT.glob("checkpoint/state-*")
    names = ["checkpoint/notes.txt", f"checkpoint/{state.name}/1.npz", "series.partial/notes.txt"]
    names += ["series.partial/iterates/notes.txt", "series/iterates/notes.txt", "series/radiance/0009.pvti"]
    intact = plant(OUT, *names)
    mock.summary = CONVERGED
    assert command(f"run case.toml {flag} --series iterates") == 0 and intact()
    assert contents(OUT / "checkpoint") == {"notes.txt", state.name, f"{state.name}/1.npz"}
    assert contents(OUT / "series.partial") == {"notes.txt", "iterates", "iterates/notes.txt"}
    assert contents(OUT / "series/radiance") == {"0009.pvti"}
    assert len(list(OUT.glob("series/iterates/*.vti"))) == (2 if flag == "--resume" else 1)


@pytest.mark.parametrize("text", ["mine", "[]", '{"epoch": 3, "files": ["state-a/0.npz"]}'])
def test_another_programs_checkpoint_is_refused_and_kept(mock, capsys, text):
    intact = plant(OUT, "checkpoint/state-a/0.npz")
    index = OUT / "checkpoint/checkpoint.json"
    index.write_text(text)
    for flag in "", "--resume", "--overwrite":
        assert command(f"run case.toml {flag}") == 2
        assert "is not a checkpoint of rtepetsc" in capsys.readouterr().err
    with pytest.raises(rt.InputError, match="is not a checkpoint of rtepetsc"):
        save_state(index.parent)
    assert intact() and index.read_text() == text


@pytest.mark.parametrize("length", [0, 10, 50])
def test_a_truncated_checkpoint_names_overwrite_which_discards_it(mock, capsys, length):
    save_state(OUT / "checkpoint")
    index = OUT / "checkpoint/checkpoint.json"
    index.write_text(index.read_text()[:length])
    assert command("run case.toml --resume") == 2 and "--overwrite" in capsys.readouterr().err
    assert command("run case.toml --overwrite") == 0 and not index.parent.exists()


def test_the_checkpoint_folder_of_the_api_loses_only_our_states(monkeypatch):
    folder = shutil.copytree(FORMATS / "1/checkpoint-second-stage", Path("kept"))
    identity = json.loads((folder / "checkpoint.json").read_text())["identity"]
    intact = plant(folder, "state-mine/0.npz", "state-notes")
    checkpoint = Checkpoint(folder, identity, MPI.COMM_SELF)
    checkpoint.save({}, {"x": np.ones(2)})
    (state,) = folder.glob(f"state-*/{MARKER}")
    shutil.copytree(state.parent, folder / "state-copy")
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(np, "savez", kill)
        patch.setattr(Checkpoint, "_remove_others", kill)
        checkpoint.save({}, {"x": np.ones(2)})
    checkpoint.save({}, {"x": np.zeros(2)})
    assert intact() and (folder / "state-copy/0.npz").exists() and len(list(folder.glob("state-*"))) == 4
    assert not checkpoint.load(["x"])["x"].any()


@pytest.mark.parametrize("name", ["series/iterates.pvd", "series/iterates/0000.pvti", "series.partial/iterates.pvd"])
def test_a_series_does_not_take_the_place_of_the_users(mock, capsys, name):
    intact = plant(OUT, name)
    assert command("run case.toml --overwrite --series iterates") == 2
    assert "is not part of a series of rtepetsc" in capsys.readouterr().err and not mock.calls
    assert command("run case.toml") == 0 and intact()


def test_only_our_pictures_go_with_their_result():
    made(2).save(OUT)
    Figure().savefig(OUT / "frame.png")
    Image.new("RGB", (700, 700)).save(OUT / "view.png")
    scene._write_signed(np.zeros((5, 5, 3), np.uint8), OUT / "paraview.png")
    assert command(f"view {OUT} --out {OUT}/view.png") == 2
    made(2).save(OUT, overwrite=True, pictures=False)
    assert {path.name for path in OUT.glob("*.png")} == {"frame.png", "view.png"}


@pytest.mark.parametrize("name", ["image.png", "paraview_scene.py", "result.tif"])
def test_a_file_in_the_way_of_the_result_is_named_even_on_resuming(mock, capsys, name):
    intact = plant(OUT, name)
    assert command("run case.toml --export tiff") == 2
    save_state(OUT / "checkpoint")
    assert command("run case.toml --export tiff --resume") == 2
    assert capsys.readouterr().err.count(f"{name}, which rtepetsc did not write") == 2 and intact()


def test_a_file_called_lock_is_kept(mock):
    intact = plant(OUT, ".lock")
    assert command("run case.toml") == 0 and intact()


def test_a_scan_replaces_only_one_that_we_wrote():
    scan = rt.load_data(FORMATS / "2/scan-2d.npz")
    shutil.copytree(FORMATS / "4/orbit-tiffs", "scans/ours")
    for _ in range(2):
        rt.save_data(scan, "scans/ours")
    assert [path.name for path in Path("scans").iterdir()] == ["ours"]
    Path("measured/frames").mkdir(parents=True)
    tifffile.imwrite("measured/frames/0000.tif", np.ones((2, 2)))
    plant("scans/ours", "vectors.csv")
    for folder, name in ("measured", "frames/0000.tif"), ("scans/ours", "vectors.csv"):
        with pytest.raises(rt.InputError, match=f"{name}, which rtepetsc did not write"):
            rt.save_data(scan, folder)
