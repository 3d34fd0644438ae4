"""Case files: TOML whose tables are the fields of `Case`."""

import re
import tomllib
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from ...errors import InputError, require
from ...experiment.case import Case
from ...experiment.geometry import Domain
from ..files import check_version, opened, read_text
from .field_tables import FieldReader
from .starter import starter_case
from .tables import Parser, Table, as_table, keys_of

__all__ = ["load_case", "starter_case"]

FORMAT_VERSION = 6
"""Version 4 adds orbits and the choice of readings, 5 the prior, the response and padding, and 6 solver.plane_rows.

No case has version 2 or 3.
"""
MAX_BYTES = 10_000_000


@dataclass(frozen=True)
class _GridTable:
    cells: tuple[int, ...]


def load_case(path: str | PathLike[str], *, absorption: bool = True) -> Case:
    """Reads a case file. With `absorption` false, that table and the files it names are left unread."""
    path = Path(path)
    with opened(path, MAX_BYTES):
        hints = {name: hint for name, hint in keys_of(Case).items() if name != "cells"}
        tables = _tables(_toml(read_text(path)), {**hints, "grid": _GridTable})
        if not absorption:
            tables.pop("absorption", None)
        require("grid" in tables, "a [grid] table is needed, such as: [grid] cells = [40, 40]")
        cells = Parser().convert(_GridTable, tables.pop("grid"), "grid").cells
        domain = Parser().convert(Domain, tables.pop("domain", {}), "domain")
        parser = Parser(FieldReader(domain, path.parent))
        parts = {name: parser.convert(hints[name], table, name) for name, table in tables.items()}
        return Case(cells=cells, domain=domain, **parts)


def _toml(text: str) -> Table:
    try:
        return tomllib.loads(text.replace("\u00a0", " "))
    except ValueError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        raise InputError(f"not valid TOML: {error}" + (f": {line[:100]}{_advice(line)}" if line else "")) from error


def _advice(line: str) -> str:
    """The likely cause of a syntax error."""
    causes = {
        r"[\u2018\u2019\u201c\u201d]": "use straight quotes",
        r'".*\\': "write paths with / or in single quotes",
        r"=\s*\[?\d*:": 'a range goes in quotes, as in "0:90:2"',
        r"=\s*-?\d+,\d": "use a decimal point",
        r"=\s*(True|TRUE|False|FALSE)": "write true and false in lower case",
        r"[=,\[\s-]\.\d|\d\.(?!\d)": "a decimal point needs a digit on each side",
        r"=\s*[A-Za-z]+\s*(#|$)": "a word goes in quotes",
    }
    return next((f" ({advice})" for pattern, advice in causes.items() if re.search(pattern, line)), "")


def _tables(document: Table, hints: Table) -> Table:
    """The top-level tables, once the version is known to be ours and no key has strayed from its table."""
    tables = as_table(document, "the file")
    check_version(tables.pop("format_version", 1), FORMAT_VERSION)
    homes = {key: name for name, hint in hints.items() if isinstance(hint, type) for key in keys_of(hint)}
    for key in tables:
        require(key in hints or key not in homes, f"{key!r} belongs under [{homes.get(key)}]")
    return as_table(tables, "the file", [*hints, "format_version"])
