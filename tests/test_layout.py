"""Data flow one way: each package uses only those below it."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1] / "rtepetsc"
BASE = {"experiment", "numerics", "runtime", "distribution"}
STAGE = BASE | {"measurement", "transport", "views"}
MAY_USE = {
    "experiment": set(),
    "runtime": set(),
    "numerics": {"experiment", "runtime"},
    "distribution": BASE,
    "measurement": BASE,
    "transport": BASE | {"measurement"},
    "views": STAGE,
    "models": STAGE,
    "convexification": STAGE,
    "fitting": STAGE,
    "priors": BASE | {"fitting"},
    "materials": STAGE | {"fitting"},
    "diagnosis": STAGE | {"fitting", "intake"},
    "simulation": STAGE | {"intake"},
    "io": BASE | {"measurement"},
}


@pytest.mark.parametrize("package", sorted(MAY_USE))
def test_a_package_uses_only_those_below_it(package):
    used = set()
    for path in (ROOT / package).rglob("*.py"):
        depth = len(path.relative_to(ROOT).parts)
        imports = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom))
        used |= {node.module.partition(".")[0] for node in imports if node.level == depth and node.module}
    assert used - {"errors", "parts", package} <= MAY_USE[package]
