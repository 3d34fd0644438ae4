"""Data flow one way: each package uses only those below it."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1] / "rtepetsc"
BASE = {"experiment", "numerics", "runtime"}
STAGE = BASE | {"measurement", "transport", "views"}
MAY_USE = dict.fromkeys(BASE, frozenset()) | {
    "measurement": BASE,
    "transport": BASE,
    "views": STAGE,
    "convexification": STAGE,
    "fitting": STAGE,
    "simulation": STAGE,
    "io": BASE | {"measurement"},
}


@pytest.mark.parametrize("package", sorted(MAY_USE))
def test_a_package_uses_only_those_below_it(package):
    used = set()
    for path in (ROOT / package).rglob("*.py"):
        depth = len(path.relative_to(ROOT).parts)
        imports = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom))
        used |= {node.module.partition(".")[0] for node in imports if node.level == depth and node.module}
    assert used - {"errors", package} <= MAY_USE[package]
