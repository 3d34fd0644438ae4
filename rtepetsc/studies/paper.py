"""Table 1 and Tests 1 to 5 of the paper: the truth, the recipe as printed, and ours, from the same data."""

import re
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..errors import require
from ..experiment.case import Case
from ..experiment.geometry import Array
from ..experiment.noise import Noise
from ..experiment.quadrature import trapezoid
from ..measurement.data import Data
from ..reconstruction import reconstruct
from ..runtime.parallel import on_root, say
from ..scoring import score
from ..simulation import simulate
from . import variants
from .common import ALONE, distance, letter, spread, table, true_modes, truth, with_solver, write_report
from .figures import curves, gallery

TABLE_1 = [5.7122, 1.6383, 0.1630, 0.0118, 0.0091, 0.0077, 0.0067, 0.0061, 0.0055, 0.0057, 0.0058, 0.0054]
"""The norms that the paper prints, to compare with."""
PRINTED_CELLS = 20
WHITE = 1e-4, 3e-4, 1e-3, 3e-3
"""The white noise that is tried on the A, besides the paper's own noise, which is one gain for each detector."""
LEGIBLE = 0.35
"""Past this error a letter has lost or gained a stroke."""
HEADLINE = "A, c = 5", "A, c = 15", "A, c = 30", "Omega", "SZ", "A, 5% noise", "Omega, 5% noise"
ADDED = (
    "The paper's recipe, as printed, gives none of its letters. Ours adds three things. Convexification gets more "
    "modes, cell-centred differences and soft boundary values. A fit of the transport model follows it. And a fit of "
    "shapes follows that, which is told that the absorber is sharp and of one material, but not its shape or value."
)


class Test(NamedTuple):
    """One case. `number` is that of the paper's test that it belongs to, or None if the paper does not have it.

    `vary` is the setting under test. Such a test concerns convexification, so ours has no fit there.
    """

    figure: str
    name: str
    case: Case
    vary: tuple[str, int] | None = None
    number: int | None = None


def tests() -> list[Test]:
    a = letter()
    return [
        Test("contrast", "A, c = 5", a, number=1),
        *(Test("contrast", f"A, c = {c}", letter(c=c), number=2) for c in (10, 15, 20, 30)),
        Test("shapes", "Omega", letter("Omega"), number=3),
        Test("shapes", "SZ", letter("SZ"), number=4),
        *(
            Test("shapes", f"{name}, {percent}% noise", replace(case, noise=Noise(gain=percent / 100)), number=5)
            for name, case in (("A", a), ("Omega", letter("Omega")))
            for percent in (3, 5)
        ),
        *(Test("white", f"A, {white:.2%} white", replace(a, noise=Noise(white=white))) for white in WHITE),
        *(Test("lambda", f"lambda = {value}", a, ("carleman", value), number=1) for value in range(8)),
        *(Test("modes", f"N = {value}", a, ("modes", value), number=1) for value in (1, 2, 3, 5, 7, 12)),
    ]


def select_tests(choice: str) -> tuple[str, list[Test]]:
    """Returns a title and the cases of the paper's test of that number, or of the one case of that name."""
    cases = tests()
    wanted = short_name(choice)
    if numbered := [test for test in cases if test.number and str(test.number) == wanted]:
        return f"Test {wanted}", numbered
    named = [test for test in cases if short_name(test.name) == wanted]
    names = ", ".join(short_name(test.name) for test in cases)
    require(named, f"there is no test {choice!r}; give the paper's 1, 2, 3, 4 or 5, or one case: {names}")
    return named[0].name, named


def short_name(name: str) -> str:
    """Returns the name in a form that a shell and a file system take, such as a-c-5 for "A, c = 5"."""
    return "-".join(re.findall(r"[a-z]+|[\d.]+", name.lower()))


def mode_norms(case: Case) -> Array:
    """The L2 norms over the prism of the first twelve coefficients of ln u."""
    x, y = (trapezoid(edges)[1] for edges in case.grid.edges)
    return np.sqrt(np.einsum("k,i,kis->s", y, x, true_modes(case, len(TABLE_1)) ** 2))


def thinned(data: Data) -> Data:
    """Every other source, for the paper's step of 1/20 in alpha."""
    return Data(data.points, data.sources[::2], data.radiance[:, ::2])


def compare(test: Test) -> tuple[dict[str, Any], list[Array]]:
    """A row of the table, and the images: the truth, the printed recipe's, and ours."""
    varied = dict([test.vary] if test.vary else [])
    printed = with_solver(test.case, PRINTED_CELLS, preset="paper", diagnostics=False, **varied)
    stages: dict[str, Any] = {"second_stage": "never"} if varied else {"materials": 1}
    ours = with_solver(test.case, diagnostics=False, **varied, **stages)
    data = simulate(ours, comm=ALONE)
    pairs = (printed, thinned(data)), (ours, data)
    theirs, found = (score(reconstruct(case, given, comm=ALONE), case) for case, given in pairs)
    true = truth(test.case)
    images = [found.fields[name] for name in ("mu_a_cells", "mu_a") if name in found.fields]
    return {
        "test": test.name,
        "error, printed": theirs.summary["errors"]["relative_l2"],
        "error, cells": "" if varied else distance(images[0], true),
        "error, ours": found.summary["errors"]["relative_l2"],
        "contrast, true": found.summary["true_contrast"],
        "contrast, printed": theirs.summary["contrast"],
        "contrast, ours": found.summary["contrast"],
        "warned": "yes" if found.summary["warnings"] else "no",
        "steps, printed": theirs.summary["iterations"],
        "J < 0.01": "yes" if theirs.summary["history"]["convexification"][-1] < 0.01 else "no",
    }, [true, theirs.fields["mu_a"], *images]


def noise_borne(tried: list[tuple[Test, dict[str, Any]]]) -> str:
    """A sentence on the tests with white noise, which come in rising order."""
    errors = [(test.case.noise.white, row["error, ours"]) for test, row in tried if test.figure == "white"]
    borne = [white for white, _ in takewhile(lambda pair: pair[1] <= LEGIBLE, errors)]
    limit = f"up to {borne[-1]:.2%}" if borne else "at none of the levels tried"
    figures = ", ".join(f"{error:.2f} at {white:.2%}" for white, error in errors)
    return f"Under white noise, which the paper does not test, the A is legible {limit}. Its errors: {figures}."


def _draw(path: Path, chosen: list[tuple[Test, dict[str, Any], list[Array]]]) -> None:
    varied = chosen[0][0].vary
    labels = ["truth", "the recipe as printed", *(["our first stage"] if varied else ["our cells", "our shapes"])]
    contrast = "\ncontrast {contrast, ours:.2f} for {contrast, true:.0f}"
    titles = [test.name + ("" if varied else contrast.format_map(row)) for test, row, _ in chosen]
    gallery(path, labels, titles, [images for *_, images in chosen])


def _draw_figures(out: Path, done: list[tuple[Test, dict[str, Any], list[Array]]]) -> None:
    for figure in dict.fromkeys(test.figure for test, *_ in done):
        _draw(out / f"{figure}.png", [each for each in done if each[0].figure == figure])


def reproduce_selected(title: str, cases: list[Test], out: Path, comm: MPI.Comm) -> None:
    """Writes summary.json, tables.md and the figures of these cases alone, and prints their table."""
    results = spread(title, compare, [(test,) for test in cases], comm)
    rows = [row for row, _ in results]

    def write() -> None:
        write_report(out, {title: rows}, [ADDED])
        _draw_figures(out, [(test, row, images) for test, (row, images) in zip(cases, results, strict=True)])

    on_root(comm, write)
    say(comm, table(rows).rstrip())


def reproduce(out: Path, comm: MPI.Comm) -> None:
    """Writes summary.json, tables.md and the figures."""
    cases, norms = tests(), mode_norms(letter())
    results = spread("tests", compare, [(test,) for test in cases], comm)
    coarse, data = letter(cells=PRINTED_CELLS), thinned(simulate(letter(), comm=comm))
    attempts = spread("other readings", variants.attempt, [(coarse, data, *v) for v in variants.VARIANTS], comm)
    done = [(test, row, images) for test, (row, images) in zip(cases, results, strict=True)]
    notes = [ADDED, noise_borne([(test, row) for test, row, _ in done])]

    def write() -> None:
        inside, leaked = variants.from_the_interior(coarse, data)
        table_1 = [{"s": s, "paper": TABLE_1[s], "ours": float(norm)} for s, norm in enumerate(norms)]
        tables = {
            "Table 1": table_1,
            "Tests 1 to 5": [row for row, _ in results],
            "Other readings of the recipe": [row for row, _ in attempts],
            "With the true interior radiance": [inside],
        }
        write_report(out, tables, notes, mode_norms=norms.tolist(), tail_share=float(norms[3:].sum() / norms.sum()))
        curves(out / "table1.png", {"Table 1: norms of the modes": (table_1, "linear", "log")})
        _draw_figures(out, done)
        if headline := [each for each in done if each[0].name in HEADLINE]:
            _draw(out / "letters.png", headline)
        best = sorted(attempts, key=lambda pair: pair[0]["least error"])[:3]
        titles = ["{scheme}, {optimiser},\nN = {N}, best step".format(**row) for row, _ in best]
        images = [[truth(coarse)], *([image] for _, image in best), [leaked]]
        gallery(out / "readings.png", [""], ["truth", *titles, "(3.48) on the true\ninterior radiance"], images)

    on_root(comm, write)
    say(comm, "\n".join(notes))
