"""Speed and memory, as ratios within one run. It starts its own ranks, and wants two idle cores.

.venv/bin/python benchmarks/speed.py [scipy lbfgsb ranks profile growth many large]
"""

import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from time import perf_counter

from rtepetsc.runtime import launcher

HERE = Path(__file__).resolve().parent
FIRST_STAGE = "second_stage='never'", "diagnostics=False"
LIBRARIES = {
    "waiting": r"mca_|libmpi|open-pal",
    "BLAS": r"blas|lapack",
    "PETSc": r"libpetsc",
    "numba kernels": r"\[JIT\]",
    "libc and the system": r"libc\.|libm\.|\[kernel",
    "NumPy": r"_multiarray",
    "Python and the rest": r".",
}


def launch(ranks, *arguments, under=()):
    command = [*under, *launcher.chosen(), "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=launcher.environment(ranks), stdout=subprocess.PIPE, check=True).stdout


def data_file(cells):
    path = Path(folder, f"{cells}.npz")
    if not path.exists():
        launch(2, HERE / "measure.py", "simulate", path, cells)
    return path


def measure(what, ranks, cells, *settings, under=()):
    return json.loads(launch(ranks, HERE / "measure.py", what, data_file(cells), cells, *settings, under=under))


def first_stage_seconds(summary):
    return sum(
        time for name, time in summary["timings"].items() if name not in ("total", "second stage", "diagnostics")
    )


def describe(summary):
    memory, estimate = summary["memory"], summary["estimate"]
    return (
        f"{estimate['unknowns']:,} unknowns, N = {summary['settings']['modes']}, {summary['iterations']} steps, "
        f"{summary['convexification']['linear_iterations']} CG steps, error {summary['errors']['relative_l2']:.4f}, "
        f"{sum(memory) / 1e9:.2f} GB in all, {min(memory) / 1e9:.2f} to {max(memory) / 1e9:.2f} GB a rank, "
        f"estimate / measured {estimate['memory_bytes'] / sum(memory):.2f}"
    )


def scipy():
    ours, theirs = measure("ours", 2, (40,) * 3), measure("banded", 1, (40,) * 3)
    print(f"40^3: {theirs['seconds'] / ours['seconds']:.1f} times as fast as SciPy's banded Cholesky", end=", ")
    print(f"in {ours['steps']} steps against {theirs['steps']}; the images differ by {theirs['gap']:.1e}")
    print(
        f"factorisations run at {ours['rate'] / ours['dgemm']:.0%} of dgemm's {ours['dgemm'] / 1e9:.0f} Gflop/s a core"
    )


def lbfgsb():
    found = measure("lbfgsb", 1, (40, 40))
    print("40^2: after {ratio:.0f} times our time and {steps} steps, L-BFGS-B has {J:.3g} times our J".format(**found))


def ranks():
    seconds, data = [], data_file((32,) * 3)
    for count in (1, 2):
        start, case = perf_counter(), HERE.parent / "examples/balls_3d.toml"
        launch(count, "-m", "rtepetsc", "reconstruct", case, "--data", data, "--out", Path(folder, str(count)))
        seconds.append(perf_counter() - start)
    print(f"32^3, whole command: 2 ranks are {seconds[0] / seconds[1]:.2f} times as fast as 1")


def profile():
    """Samples the ranks with Linux's perf, and sorts the samples by library. Waiting for messages is left out."""
    samples, shares = Path(folder, "perf.data"), Counter()
    measure("whole", 2, (40,) * 3, under=("perf", "record", "-q", "-F", "200", "-e", "cpu-clock", "-o", samples))
    report = subprocess.check_output(["perf", "report", "-i", samples, "--sort", "dso", "--stdio"], text=True)
    for share, library in re.findall(r"^ +([\d.]+)% +(.+)", report, re.MULTILINE):
        shares[next(name for name, pattern in LIBRARIES.items() if re.search(pattern, library))] += float(share)
    del shares["waiting"]
    print("40^3:", ", ".join(f"{name} {share / shares.total():.0%}" for name, share in shares.most_common()))


def growth():
    small, large = (measure("whole", 2, (n,) * 3) for n in (32, 64))
    print(f"32^3: {describe(small)}\n64^3: {describe(large)}")
    whole = large["timings"]["total"] / small["timings"]["total"]
    first = first_stage_seconds(large) / first_stage_seconds(small)
    print(f"64^3 takes {whole:.1f} times as long as 32^3, and its first stage {first:.1f} times")


def many():
    for count in (1, 2, 4, 8, 12):
        summary = measure("whole", count, (32,) * 3, *FIRST_STAGE)
        messages, volume, reductions = (max(column) for column in zip(*summary["sent"], strict=True))
        print(f"32^3 on {count}: {describe(summary)}")
        print(f"    the busiest rank: {messages:.0f} messages, {volume / 1e6:.1f} MB, {reductions:.0f} reductions")


def large():
    small, big = (measure("whole", 2, (n,) * 3, "modes=6", *FIRST_STAGE) for n in (24, 96))
    ratio = big["timings"]["total"] / small["timings"]["total"]
    print(f"96^3: {describe(big)}\nit takes {ratio:.0f} times as long as 24^3")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        measure("whole", 2, (12,) * 3)  # compiles the kernels
        studies = {study.__name__: study for study in (scipy, lbfgsb, ranks, profile, growth, many, large)}
        for name in sys.argv[1:] or studies:
            studies[name]()
            sys.stdout.flush()
