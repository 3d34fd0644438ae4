"""Case files give the dataclasses that they spell out, or a message that names the fault."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pytest

from rtepetsc.errors import InputError
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.geometry import Domain
from rtepetsc.io.cases.case_file import load_case, starter_case
from rtepetsc.io.cases.tables import Parser

ROOT = Path(__file__).parents[1]
GRID = "\n[grid]\ncells = [8, 6]\n"
BALL = '[[absorption.shapes]]\nkind = "ball"\nradius = 0.1\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **options):
        (tmp_path / "case.toml").write_bytes(text.encode(encoding))
        return load_case(tmp_path / "case.toml", **options)

    return load


def test_tables_and_defaults(load):
    case = load("[domain]\nhalf_width = 1\ny = [2, 3.5]\n[sources]\nstrength = 'auto'\n[noise]\nseed = 7.0" + GRID)
    assert (case.domain, case.cells, case.noise.seed) == (Domain(2, 1.0, (2.0, 3.5)), (8, 6), 7)
    assert (case.sources.strength, case.sources.count, case.scattering.mu_s, case.absorption) == (None, 41, 5.0, None)


@pytest.mark.parametrize("dim", [2, 3])
def test_starter(load, dim):
    case = load(starter_case(dim))
    assert case.absorption(np.array([[0.1, 0, 1.5], [0.3, 0, 1.5]])[:, [0, 1, 2] if dim == 3 else [0, 2]]).tolist() == [
        5,
        0,
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_line_ends_and_letter_case(load, encoding):
    text = "# \u00b5\n" + starter_case().replace("[sources]", "[Sources]").replace("half_length =", "Half-Length =")
    assert load(text.replace('"ball"', '"Ball"').replace("\n", "\r\n"), encoding) == load(starter_case())


def test_any_dataclass_is_read_by_its_hints():
    @dataclass
    class Options:
        steps: tuple[int, ...] = ()
        method: Literal["fast", "auto"] | None = None
        weight: float | tuple[float, float] | None = 1.0
        verbose: bool = False

    def read(**table):
        return Parser().convert(Options, table, "options")

    assert read(steps=[1, 2], method="auto", weight="auto", verbose=True) == Options((1, 2), "auto", None, True)
    assert read(method="FAST", weight=[1, 2]) == Options((), "fast", (1.0, 2.0))


def test_every_field_takes_the_same_description(load, tmp_path):
    np.save(tmp_path / "cells.npy", [[1, 2], [3, 4]])
    table = "{file = 'cells.npy', shapes = [{kind = 'box', lower = [0, 1.5], upper = [1, 2], value = 9}]}"
    case = load(f"absorption = {table}\nscattering.mu_s = {table}\nsolver.clear = {table}" + GRID)
    points = np.array([[-0.5, 1], [-0.2, 1.8], [0.2, 1.2], [0.2, 1.8]])
    for field in (case.absorption, case.scattering.mu_s, case.solver.clear):
        assert field(points).tolist() == [1, 2, 3, 9]
    assert load("absorption = 0.5" + GRID).absorption(points).tolist() == [0.5] * 4


def test_letter_follows_the_domain(load):
    case = load("[domain]\nhalf_width = 1\ny = [2, 4]\n[[absorption.shapes]]\nkind='letter'\nname='a'\nvalue=2" + GRID)
    assert case.absorption(np.array([[0, 3.55], [0, 3.65]])).tolist() == [2, 0]


def test_absorption_can_be_left_unread(load):
    assert load("[absorption]\nfile = 'absent.npy'\nnonsense = 1" + GRID, absorption=False).absorption is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[instrument]\nuse_shots = 0:90:2", "a range goes in quotes"),
        ("[instrument]\norbit = parallel", "a word goes in quotes"),
        ("format_version = 7\n[future]", "format_version = 7 is newer"),
        ("[scatering]", "unknown table 'scatering' in the file; did you mean 'scattering'?"),
        ("[scattering]\nnormalise = true", "did you mean 'normalize'?"),
        ("[scattering]\nkernel = 1", "unknown key 'kernel'"),
        ("g = 0.3", "'g' belongs under [scattering]"),
        ("[scattering]\ng = 0.1\nG = 0.2", "'g' twice"),
        ("[scattering]\ng = true", "scattering.g must be a number, not true"),
        ("[scattering]\ng = nan", "scattering.g must be a finite number"),
        ("[scattering]\ng = 0,5", "use a decimal point"),
        ("[scattering]\nnormalize = 1", "must be true or false"),
        ("[scattering]\nmu_s = -1", "mu_s must be 0 or more"),
        ("[sources]\ncount = 4.5", "must be a whole number"),
        ("[sources]\ncount = 'auto'", 'not "auto"'),
        ("[domain]\ny = [1, 2, 3]", "a list of 2"),
        ("[domain]\ny = [2, 1]", "a < b"),
        ("[domain]\ndim = 3", "grid.cells needs 3 entries"),
        ("[[domain]]", "domain must be a table"),
        ("[solver]\noptimizer = 'newtn'", "did you mean 'newton'?"),
        ("absorption = -1", "absorption must be 0 or more"),
        ("[absorption]\nvalue = 1", "goes with a file"),
        ("[absorption]\nfile = 'absent.npy'", "absent.npy: No such file"),
        ("[absorption.shapes]\nkind = 'ball'", "[[absorption.shapes]]"),
        ("[[absorption.shapes]]\nkind = 'bal'", "did you mean 'ball'?"),
        (BALL + "value = 1", "shapes[0] needs 'centre'"),
        (BALL + "value = 1\ncentre = [0, 0, 1.5]", "needs 2 coordinates"),
        (BALL + "value = 1\ncentre = [0, 0.5]", "outside the domain"),
        (BALL + "value = -1\ncentre = [0, 1.5]", "shapes[0]: value must be 0 or more"),
    ],
)
def test_refusals(load, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text + GRID)


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("letter_a", 0.645),
        ("letter_a_wide", 0.645),
        ("noisy", 5 * np.pi * 0.14**2 + 3 * 0.16 * 0.35),
        ("balls_3d", 4 / 3 * np.pi * (5 * 0.16**3 + 8 * 0.13**3)),
        ("ring_3d", 0.181),
        ("tissue_3d", 0.168),
    ],
)
def test_examples_hold_their_absorbers(name, mean):
    case = load_case(ROOT / "examples" / f"{name}.toml")
    assert cell_means(case.absorption, case.grid, case.grid.whole).mean() == pytest.approx(mean, rel=0.02)
