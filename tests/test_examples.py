"""Each example runs, on a coarser grid than its own."""

from dataclasses import replace
from pathlib import Path

import pytest

import rtepetsc as rt

EXAMPLES = sorted((Path(__file__).resolve().parents[1] / "examples").glob("*.toml"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_example_gives_an_image_that_explains_its_data(path):
    case = rt.load_case(path)
    cells = (20, 20) if case.domain.dim == 2 else (12, 6, 10)
    summary = rt.run(replace(case, cells=cells, solver=rt.Settings(fit_cuts=2))).summary
    assert summary["converged"] and not summary["warnings"]
    assert summary["errors"]["relative_l2"] < (0.8 if path.stem == "letter_a" else 0.6)
