"""The command line. A mock stands for the solver, so that each way for a solve to end can be had at once."""

import json
import logging
import signal
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv

import rtepetsc
from rtepetsc.cli import main
from rtepetsc.cli.arguments import duration, split_petsc_options

CASE = "[grid]\ncells = [8, 6]\n[sources]\ncount = 5\n[scattering]\nmu_s = 0.0\n"


class Solver:
    """Records its calls, writes a checkpoint and a frame, and ends as `summary` says."""

    def __init__(self):
        self.summary, self.calls = {"converged": True, "reason": "small gradient"}, []

    def __call__(self, case, data=None, *, comm, checkpoint, wall_time, series):
        self.calls.append({"resumed": (checkpoint / "state").exists(), "wall_time": wall_time, "data": data})
        checkpoint.mkdir(exist_ok=True)
        (checkpoint / "state").touch()
        fields = dict.fromkeys(("mu_a", "a"), np.full(case.cells, float(len(self.calls))))
        for write in (series or {}).values():
            write(len(self.calls), case.grid, case.grid.whole, fields)
        return rtepetsc.Result(case.grid, case.grid.whole, fields, self.summary, comm)


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)
    handler = signal.getsignal(signal.SIGUSR1)
    yield
    signal.signal(signal.SIGUSR1, handler)
    logging.getLogger("rtepetsc").handlers.clear()
    logging.getLogger("rtepetsc").setLevel(logging.NOTSET)


@pytest.fixture
def solver(monkeypatch):
    mock = Solver()
    for name in ("run", "reconstruct"):
        monkeypatch.setitem(vars(rtepetsc), name, mock)
    monkeypatch.setattr("rtepetsc.io.results.saving.draw", lambda *_: None)
    return mock


def command(line):
    return main(line.split())


def saved(folder="out/case"):
    return rtepetsc.load_result(folder).fields["mu_a"].mean()


def test_petsc_options_are_told_from_ours():
    line = "run -snes_monitor case.toml -ksp_type cg --out x -shift -1e-3 -log_view --resume -h"
    ours, theirs = split_petsc_options(line.split())
    assert " ".join(ours) == "run case.toml --out x --resume -h"
    assert " ".join(theirs) == "-snes_monitor -ksp_type cg -shift -1e-3 -log_view"


def test_durations():
    assert [duration(text) for text in ("90", "15m", "1.5h", "1:30:05", "1-00:00:01")] == [90, 900, 5400, 5405, 86401]
    for text in ("0", "nan", "1:30"):
        with pytest.raises(SystemExit, match="2"):
            command(f"run case.toml --wall-time {text}")


def test_a_result_is_replaced_only_on_request(solver, capsys):
    assert command("run case.toml --series radiance") == 0
    assert not Path("out/case/checkpoint").exists() and Path("out/case/series/radiance.pvd").exists()
    assert command("run case.toml") == command("run case.toml --resume") == 2
    assert "--overwrite" in capsys.readouterr().err and saved() == 1
    assert command("run case.toml --overwrite") == 0
    assert saved() == 2 and not Path("out/case/series/radiance.pvd").exists()


def test_an_interrupted_solve_keeps_the_earlier_result_and_resumes(solver, capsys):
    command("run case.toml")
    solver.summary = {"converged": False, "interrupted": True, "reason": "wall time"}
    assert command("run case.toml --overwrite --wall-time 2m --series iterates") == 3
    assert "--resume" in capsys.readouterr().err and saved() == 1
    assert command("run case.toml") == 2
    assert "holds a checkpoint" in capsys.readouterr().err
    solver.summary = {"converged": True, "reason": "small gradient"}
    assert command("run case.toml --resume --series iterates") == 0
    assert [(call["resumed"], call["wall_time"]) for call in solver.calls[1:]] == [(False, 120), (True, None)]
    assert saved() == 3 and pv.get_reader("out/case/series/iterates.pvd").time_values == [2, 3]


def test_overwrite_starts_anew_from_a_checkpoint(solver):
    solver.summary = {"converged": False, "interrupted": True, "reason": "SIGTERM"}
    assert command("run case.toml --resume") == command("run case.toml --overwrite") == 3
    assert not solver.calls[1]["resumed"] and not Path("out/case/summary.json").exists()


def test_a_solve_that_did_not_converge_is_saved_and_says_so(solver, capsys):
    solver.summary = {"converged": False, "reason": "iteration limit"}
    assert command("run case.toml --quiet") == 1
    out, err = capsys.readouterr()
    assert out == "" and "did not converge (iteration limit)" in err and saved() == 1


def test_a_full_disk_keeps_the_earlier_result_and_the_checkpoint(solver, monkeypatch, capsys):
    def full(*_):
        raise OSError(28, "No space left on device")

    command("run case.toml")
    monkeypatch.setattr("os.fsync", full)
    assert command("run case.toml --overwrite") == 4
    assert "No space left" in capsys.readouterr().err
    assert saved() == 1 and Path("out/case/checkpoint/state").exists()


@pytest.mark.parametrize("out", ["case.toml", "case.toml/below"])
def test_an_unwritable_folder_is_found_before_the_solve(solver, out):
    assert command(f"run case.toml --out {out}") == 2
    assert not solver.calls


def test_a_dry_run_prints_json_and_writes_nothing(solver, monkeypatch, capsys):
    monkeypatch.setitem(vars(rtepetsc), "estimate", lambda case, ranks: {"unknowns": np.prod(case.cells) * ranks})
    assert command("run case.toml --dry-run") == 0
    assert json.loads(capsys.readouterr().out) == {"unknowns": 48}
    assert not solver.calls and not Path("out").exists()


def test_simulated_data_reach_reconstruct_which_ignores_the_absorption(solver):
    assert command("simulate case.toml --out data/d.npz") == 0
    assert command("simulate case.toml --out data/d.npz") == command("simulate case.toml --out d.xyz") == 2
    Path("case.toml").write_text(CASE + '[absorption]\nfile = "absent.npy"\n')
    assert command("reconstruct case.toml --data data/d.npz --reference data/d.npz --out r") == 0
    data = solver.calls[0]["data"]
    assert data.radiance == pytest.approx(np.full((21, 5), rtepetsc.Sources().inflow(2)))
    assert np.array_equal(data.reference, data.radiance)


def test_init_writes_a_case_and_spares_an_existing_one():
    assert command("init") == 2 and Path("case.toml").read_text() == CASE
    assert command("init new.toml --dim 3") == 0
    assert rtepetsc.load_case("new.toml").domain.dim == 3


def test_sample_writes_the_fields_on_a_mesh(solver):
    command("run case.toml")
    pv.Disc(center=(0, 1.5, 0), inner=0.1, outer=0.3).save("disc.stl")
    assert command("sample out/case disc.stl --out disc.vtu") == 0
    assert pv.read("disc.vtu").get_data_range("mu_a") == pytest.approx((1, 1))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct case.toml --data absent.npz", "absent.npz: No such file"),
        ("run case.toml --out case.toml/below", "cannot write to the folder"),
        ("run case.toml --ovewrite", "unrecognized arguments"),
    ],
)
def test_bad_input_on_three_ranks_gives_one_message_and_status_2(mpirun, line, message):
    done = mpirun(3, "-m", "rtepetsc", *line.split(), timeout=60)
    assert done.returncode == 2 and done.stderr.count(message) == 1 and "Traceback" not in done.stderr
    assert not Path("out").exists()
