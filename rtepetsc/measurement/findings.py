"""The flaws that were found in a sheet, and their list for the log and the summary."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, Protocol

import numpy as np

from ..experiment.geometry import Array
from .power import Power
from .sheet import Sheet

LISTED, NAMED = 200, 4
"""So many positions of a kind go into the summary, and so many into the log."""
LINE = 0.9
"""A column or row of a panel is named as one if this share of its pixels is at fault."""


class Names(Protocol):
    """How the user knows a sheet's shots and detectors: as numbers for the summary, and in words."""

    lines: bool

    def shot(self, shot: int) -> tuple[list[Any], str]: ...

    def detector(self, row: int, column: int) -> tuple[list[Any], str]: ...


class Findings:
    """The methods that take w set its flawed readings to NaN, and count only those that were not. All collective."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        self._shots: dict[str, Array] = {}
        self._detectors: dict[str, Array] = {}
        self._readings: dict[str, tuple[int, Array]] = {}
        self._offsets = np.zeros(0)

    def shots(self, kind: str, flawed: Array, w: Array) -> None:
        if flawed.any():
            self._shots[kind], w[:, flawed] = np.flatnonzero(flawed), np.nan

    def detectors(self, kind: str, flawed: Array, w: Array) -> None:
        flawed = flawed.copy()
        flawed[flawed] = ~np.isnan(w.transpose(0, 2, 1)[flawed]).all(axis=1)
        w.transpose(0, 2, 1)[flawed] = np.nan
        if (everywhere := self._sheet.whole(flawed)).any():
            self._detectors[kind] = everywhere | self._detectors.get(kind, False)

    def readings(self, kind: str, flawed: Array, w: Array | None = None) -> None:
        sheet = self._sheet
        if w is not None:
            flawed = flawed & ~np.isnan(w)
            w[flawed] = np.nan
        if count := int(sheet.whole(flawed.sum(axis=(1, 2))).sum()):
            own = flawed[sheet.own]
            places = np.column_stack(np.unravel_index(np.flatnonzero(own)[:LISTED], own.shape))
            places[:, 0] = sheet.numbers[sheet.own][places[:, 0]]
            self._readings[kind] = count, sheet.join(places)[:LISTED]

    def power(self, power: Power) -> None:
        self._offsets = power.offsets

    def summary(self) -> str:
        """The counts, to end a message with."""
        counts = {kind: len(shots) for kind, shots in self._shots.items()}
        counts |= {f"{kind} detectors": int(mask.sum()) for kind, mask in self._detectors.items()}
        counts |= {kind: count for kind, (count, _) in self._readings.items()}
        return "".join(f"; {kind}: {count}" for kind, count in counts.items())

    def listed(self, names: Names) -> list[dict[str, Any]]:
        """For each kind, its count, its positions and a line of text. Not collective."""
        entries = [_entry(kind, len(at), [names.shot(s) for s in at]) for kind, at in self._shots.items()]
        for kind, mask in self._detectors.items():
            rest = mask.copy()
            for axis, line in enumerate(("column", "row")) if names.lines else ():
                at = np.flatnonzero(mask.mean(axis=axis) >= LINE)
                entries.append(_entry(f"{kind} {line}s", len(at), [([int(k)], f"{line} {k}") for k in at]))
                np.moveaxis(rest, axis, 0)[:, at] = False
            places = [names.detector(*at) for at in np.argwhere(rest)[:LISTED]]
            entries.append(_entry(f"{kind} detectors", int(rest.sum()), places))
        for kind, (count, at) in self._readings.items():
            pairs = [(names.shot(shot), names.detector(row, column)) for row, shot, column in at]
            places = [(shot[0] + detector[0], f"{detector[1]} in {shot[1]}") for shot, detector in pairs]
            entries.append(_entry(kind, count, places, "count as bounds" if "starved" in kind else "left out"))
        return [entry for entry in entries if entry["count"]] + self._power_entry(names)

    def _power_entry(self, names: Names) -> list[dict[str, Any]]:
        shots, factors = np.flatnonzero(self._offsets), np.exp(self._offsets)
        if not shots.size:
            return []
        middle = np.median(factors[shots])
        worst = shots[np.argsort(-abs(factors[shots] / middle - 1), kind="stable")]
        places = [(names.shot(s)[0], f"{factors[s]:.3f} in {names.shot(s)[1]}") for s in worst]
        action = f"corrected from {middle:.3g} times the nominal, varying by {np.std(self._offsets[shots]):.1%}"
        entry = _entry("shots of another power", len(shots), places, action)
        return [entry | {"factors": factors[worst[:LISTED]].round(5).tolist()}]


def _entry(kind: str, count: int, places: list[tuple[list[Any], str]], action: str = "left out") -> dict[str, Any]:
    named = "; ".join(text for _, text in places[:NAMED]) + ("; ..." if count > NAMED else "")
    where = [numbers for numbers, _ in places[:LISTED]]
    return {"kind": kind, "count": count, "where": where, "text": f"{kind}: {count}, {action} ({named})"}


def merged(lists: Sequence[list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """The lists of several views as one. They share their detectors, so a flawed one counts once."""
    kinds: dict[str, list[dict[str, Any]]] = {}
    for entry in chain(*lists):
        kinds.setdefault(entry["kind"], []).append(entry)
    return [_joined(kind, entries) for kind, entries in kinds.items()]


def _joined(kind: str, entries: list[dict[str, Any]]) -> dict[str, Any]:
    where, counts = [place for entry in entries for place in entry["where"]], [entry["count"] for entry in entries]
    count = sum(counts)
    if kind.endswith(("detectors", "columns", "rows")):
        where = [list(place) for place in dict.fromkeys(map(tuple, where))]
        count = max(len(where), *counts)
    text = "; ".join(dict.fromkeys(entry["text"] for entry in entries))
    whole = {"kind": kind, "count": count, "where": where[:LISTED], "text": text}
    if "factors" in entries[0]:
        whole["factors"] = [factor for entry in entries for factor in entry["factors"]][:LISTED]
    return whole
