"""The command line. A mock stands for the solver, so that each way for a solve to end can be had at once."""

import errno
import json
import logging
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv

import rtepetsc
from rtepetsc.cli import main
from rtepetsc.cli.arguments import duration, split_petsc_options
from rtepetsc.experiment.panel import Panel
from rtepetsc.io.checkpoint import Checkpoint

CASE = "[grid]\ncells = [8, 6]\n[sources]\ncount = 5\n[scattering]\nmu_s = 0.0\n"


class Solver:
    """Records its calls, writes a checkpoint and a frame, and ends as `summary` says."""

    def __init__(self):
        self.summary, self.calls = {"converged": True, "reason": "small gradient"}, []

    def __call__(self, case, data=None, *, comm, checkpoint, wall_time, series, save):
        self.calls.append({"resumed": (checkpoint / "checkpoint.json").exists(), "wall_time": wall_time, "data": data})
        Checkpoint(checkpoint, {}, comm).save({"calls": len(self.calls)}, {"x": np.ones(1)})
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


def table(turn, value=1.0):
    return rtepetsc.Data([[0, 2], [0.5, 2]], [-1, 0, 1], np.full((2, 3), value), turn=turn)


def saved(folder="out/case"):
    return rtepetsc.load_result(folder).fields["mu_a"].mean()


def test_petsc_options_are_told_from_ours():
    line = "run -snes_monitor case.toml -ksp_type cg --out x -shift -1e-3 -log_view --resume -h"
    ours, theirs = split_petsc_options(line.split())
    assert " ".join(ours) == "run case.toml --out x --resume -h"
    assert " ".join(theirs) == "-snes_monitor -ksp_type cg -shift -1e-3 -log_view"


@pytest.mark.parametrize(
    ("choice", "folder", "names", "figures"),
    [
        (
            "1",
            "test-1",
            ["A, c = 5", *(f"lambda = {n}" for n in range(8)), *(f"N = {n}" for n in (1, 2, 3, 5, 7, 12))],
            {"contrast", "lambda", "modes"},
        ),
        ("2", "test-2", [f"A, c = {c}" for c in (10, 15, 20, 30)], {"contrast"}),
        ("3", "test-3", ["Omega"], {"shapes"}),
        ("4", "test-4", ["SZ"], {"shapes"}),
        ("5", "test-5", [f"{name}, {n}% noise" for name in ("A", "Omega") for n in (3, 5)], {"shapes"}),
        ("A, c=15", "a-c-15", ["A, c = 15"], {"contrast"}),
        ("a-0.03-white", "a-0.03-white", ["A, 0.03% white"], {"white"}),
    ],
)
def test_paper_runs_one_test_or_one_case_alone(monkeypatch, choice, folder, names, figures):
    def compare(test):
        return {"test": test.name, "contrast, ours": 2.0, "contrast, true": 2.0}, []

    monkeypatch.setattr("rtepetsc.studies.paper.compare", compare)
    monkeypatch.setattr("rtepetsc.studies.paper.gallery", lambda path, *_: path.touch())
    assert main(["paper", "--test", choice]) == 0
    out = Path(f"out/paper-{folder}")
    (rows,) = json.loads((out / "summary.json").read_text())["tables"].values()
    assert [row["test"] for row in rows] == names
    assert {path.stem for path in out.iterdir()} == {"summary", "tables", *figures}


@pytest.mark.parametrize("choice", ["6", "", "None", "B"])
def test_paper_lists_its_tests_for_an_unknown_one(capsys, choice):
    assert main(["paper", "--test", choice]) == 2
    assert "1, 2, 3, 4 or 5, or one case: a-c-5, a-c-10" in capsys.readouterr().err and not Path("out").exists()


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
    monkeypatch.setattr("rtepetsc.io.results.vtk_files.flush", full)
    assert command("run case.toml --overwrite") == 4
    assert "No space left" in capsys.readouterr().err
    assert saved() == 1 and Path("out/case/checkpoint/checkpoint.json").exists()


@pytest.mark.parametrize("out", ["case.toml", "case.toml/below"])
def test_an_unwritable_folder_is_found_before_the_solve(solver, out):
    assert command(f"run case.toml --out {out}") == 2
    assert not solver.calls


def test_a_dry_run_prints_json_and_writes_nothing(solver, monkeypatch, capsys):
    monkeypatch.setitem(
        vars(rtepetsc), "estimate", lambda case, ranks, data: {"ranks": np.int64(ranks), "data": data and data.turn}
    )
    assert command("run case.toml --dry-run") == 0
    assert json.loads(capsys.readouterr().out) == {"ranks": 1, "data": None}
    rtepetsc.save_data(table(90), "d.npz")
    assert command("reconstruct case.toml --data d.npz --dry-run --ranks 64") == 0
    assert json.loads(capsys.readouterr().out) == {"ranks": 64, "data": 90}
    assert command("run case.toml --ranks 64") == 2
    assert not solver.calls and not Path("out").exists()


def test_simulated_data_reach_reconstruct_which_ignores_the_absorption(solver):
    assert command("simulate case.toml --out data/d.npz") == 0
    assert command("simulate case.toml --out data/d.npz") == command("simulate case.toml --out d.xyz") == 2
    Path("case.toml").write_text(CASE + '[absorption]\nfile = "absent.npy"\n')
    assert command("reconstruct case.toml --data data/d.npz --reference data/d.npz --out r") == 0
    data = solver.calls[0]["data"]
    assert data.radiance == pytest.approx(np.full((21, 5), rtepetsc.Sources().inflow(2)))
    assert np.array_equal(data.reference, data.radiance)


def test_views_are_written_apart_and_read_together(solver, monkeypatch, capsys):
    monkeypatch.setattr(
        "rtepetsc.simulation.simulated", lambda case, *_, **__: [table(t, 1 + t) for t in case.instrument.turns]
    )
    Path("case.toml").write_text(CASE + "[instrument]\nturns = [0, 90]\n")
    Path("d-90.csv").write_text("mine")
    assert command("simulate case.toml --out d.csv") == 2 and not Path("d-0.csv").exists()
    assert command("simulate case.toml --out d.csv --overwrite") == 0
    line = "reconstruct case.toml --overwrite --data d-0.csv --data d-90.csv --reference d-0.csv"
    assert command(line) == command(f"{line} --reference d-90.csv") == 0
    found = [[(view.turn, view.reference.max()) for view in call["data"]] for call in solver.calls]
    assert found == [[(0, 1), (90, 1)], [(0, 1), (90, 91)]]
    assert command(line + 2 * " --reference d-0.csv") == 2 and "given 3 times" in capsys.readouterr().err


def test_a_scan_goes_through_tiffs_to_exports(solver, monkeypatch):
    frames = np.arange(60, dtype=np.uint16).reshape(3, 4, 5)
    monkeypatch.setattr(
        "rtepetsc.simulation.simulated", lambda case, *_, **__: rtepetsc.Scan(frames=frames, flat=frames[2])
    )
    assert command("init scan.toml --scan --dim 3") == command("simulate scan.toml --out d") == 0
    assert [command(f"simulate scan.toml --out d {flag}") for flag in ("", "--overwrite")] == [2, 0]
    assert command("reconstruct scan.toml --data d --dark d/flats/0000.tif --export tiff --export nifti") == 0
    scan = solver.calls[0]["data"]
    assert (scan.frames[:] == frames).all() and (scan.dark[0] == frames[2]).all()
    assert rtepetsc.load_result("out/scan").summary["exports"] == ["result.tif", "result.nii"]


@pytest.mark.parametrize(
    ("text", "out", "message"),
    [
        (CASE.replace("[8, 6]", "[4000000000, 6]").replace("= 5", "= 100000"), "d.npz", "GB of memory"),
        (CASE, "folder", "must end in one of"),
        (CASE + "[instrument]\nturns = [0, 0]", "d.npz", "an angle twice"),
        (CASE + "[instrument]\npanel = [0, 3]\npitch = 0.1", "d.csv", "the name of a scan"),
        (CASE + "[instrument]\npanel = [0, 3]\npitch = 0.1\npixels = [200000000]", "d.mat", "too much for a .mat"),
    ],
    ids=["memory", "folder", "turns", "text", "matlab"],
)
def test_simulate_refuses_before_the_work(monkeypatch, capsys, text, out, message):
    monkeypatch.setattr("rtepetsc.simulation.simulated", lambda *_, **__: pytest.fail("the work was begun"))
    Path("case.toml").write_text(text)
    assert command(f"simulate case.toml --out {out}") == 2 and message in capsys.readouterr().err


def test_a_plan_is_saved_with_its_picture(monkeypatch, capsys):
    def plan(case, comm):
        return rtepetsc.Result(case.grid, case.grid.whole, {"resolution": np.full(case.cells, 0.5)}, {}, comm)

    monkeypatch.setitem(vars(rtepetsc), "plan", plan)
    assert command("plan case.toml") == 0 and not capsys.readouterr().err
    assert Path("out/case-plan/image.png").exists()
    assert rtepetsc.load_result("out/case-plan").gather("resolution").mean() == 0.5
    assert command("plan case.toml") == 2


HOLDER = """
import fcntl, sys
fcntl.flock(lock := open("out/case/.lock", "a"), fcntl.LOCK_EX | fcntl.LOCK_NB)
print("held", flush=True)
sys.stdin.read()
"""


def test_a_folder_takes_one_job_at_a_time_and_is_freed_by_a_kill(solver, monkeypatch, capsys):
    def solve(case, **options):
        rival = subprocess.run([sys.executable, "-c", HOLDER], input="", capture_output=True, text=True)
        assert "BlockingIOError" in rival.stderr
        return solver(case, **options)

    monkeypatch.setitem(vars(rtepetsc), "run", solve)
    assert command("run case.toml") == 0
    with subprocess.Popen([sys.executable, "-c", HOLDER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        assert other.stdout.readline() == b"held\n"
        assert command("run case.toml --overwrite") == 2 and "in use by another job" in capsys.readouterr().err
        with pytest.raises(rtepetsc.InputError, match="in use"):
            rtepetsc.load_result("out/case").save("out/case", overwrite=True)
        other.kill()
    assert command("run case.toml --overwrite") == 0 and saved() == 2 and not Path("out/case/.lock").exists()


def test_a_file_system_without_locks_is_a_warning(solver, monkeypatch, capsys):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    assert command("run case.toml") == 0 and capsys.readouterr().err.count("cannot be locked") == 1


FULL = """
import resource, signal, sys
import numpy as np
import rtepetsc
from rtepetsc.cli import main

def ones(case, comm, **options):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    return rtepetsc.Scan(frames=np.ones((3, 9000)), flat=np.ones(9000))

import rtepetsc.simulation
rtepetsc.simulation.simulated = ones
print(*[main(["simulate", "scan.toml", "--out", out]) for out in sys.argv[1:]])
"""


def test_a_disk_that_takes_no_more_gives_one_message_for_any_format(mpirun):
    command("init scan.toml --scan")
    done = mpirun(1, "-c", FULL, "d/d.npz", "d/d.mat", "d/d.h5", "d/tiffs")
    assert done.stdout.split() == ["4"] * 4 and not any(Path("d").iterdir())
    assert [line.count("cannot be written") for line in done.stderr.splitlines()] == [1] * 4


@pytest.mark.parametrize("dim", [2, 3])
def test_the_starter_scan_sees_its_whole_prism_from_the_middle(dim):
    assert command(f"init scan.toml --scan --dim {dim}") == 0
    case = rtepetsc.load_case("scan.toml")
    columns, rows = (*case.instrument.pixels, 1)[:2]
    panel = Panel(case.instrument.vectors(case.domain, case.sources, 0), rows, columns)
    shadow = panel.shadow(15, case.domain.corners)
    assert (shadow >= 0).all() and (shadow <= panel.counts - 1).all()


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
