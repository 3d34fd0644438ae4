"""NeXus: NXtomo, whose frames each have a role and an angle, and a detector's master file, which has frames alone."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array
from . import Contents
from .hdf5_file import Hdf5File
from .named_arrays import listing, noted
from .recorded import RecordedRig, degrees_per_unit, length, pitch, with_angles
from .stacks import LazyStack, joined, taken

_ROLES = {"frames": 0, "flat": 1, "dark": 2}
_INVALID, _ALIGNMENT = 3, -1


def chosen_entry(file: Hdf5File, name: str | None) -> tuple[str | None, list[str]]:
    """The entry with the scan, and a note on the others: the one named, the only one, or the file's default."""
    if name is not None:
        choices = listing(file.members(""), 12)
        require(_frame_arrays(file, name), f"there is no NeXus entry {name!r} with frames; the file holds {choices}")
        return name, []
    entries = _entries(file)
    if len(entries) < 2:
        return (entries[0] if entries else None), []
    default = file.attribute("", "default").strip("/")
    chosen = default if default in entries else None
    others = [entry for entry in entries if entry != chosen]
    advice = f"name one as in {Path(file.path, others[0])}"
    require(chosen, f"it holds several scans, {listing(entries)}; {advice}")
    return chosen, [f"{chosen} is the file's default; left unread: {listing(others)}; {advice}"]


def read_nexus(file: Hdf5File, entry: str) -> Contents:
    names = _frame_arrays(file, entry)
    flaws = [flaw for name in names for flaw in file.check_frames(name)]
    stack = _frames(file, names)
    keys, source = _image_keys(file, entry, len(stack))
    contents: Contents = {"notes": tuple(flaws)}
    for role, key in _ROLES.items():
        if (keys == key).any():
            contents[role] = taken(stack, np.flatnonzero(keys == key))
            contents = noted(
                contents, f"{role}: {(keys == key).sum()} of the {len(keys)} in {listing(names, 1)}{source}"
            )
    for key, kind in (_INVALID, "as invalid"), (_ALIGNMENT, "for alignment"):
        if (keys == key).any():
            contents = noted(contents, f"left out {kind}: frames {listing([*map(str, np.flatnonzero(keys == key))])}")
    if "frames" not in contents:
        return contents
    angles = _first(file, f"{_sample(file, entry)}/rotation_angle", f"{entry}/data/rotation_angle")
    contents = with_angles(contents, file, angles, keys == 0)
    return noted(contents, *_motions(file, entry, keys), *_exposures(file, entry, keys), *_mounting(file, entry)[1])


def nexus_rig(file: Hdf5File, entry: str) -> RecordedRig:
    detector, instrument = _detector(file, entry), _member(file, entry, "instrument")
    sides = [length(file, f"{detector}/{axis}_pixel_size") for axis in "xy"]
    to_source = length(file, f"{_member(file, instrument, 'source')}/distance")
    to_panel = length(file, f"{detector}/distance")
    at_sample = [length(file, f"{_sample(file, entry)}/{axis}_pixel_size") for axis in "xy"]
    if any(at_sample):  # this allows for any optics, which the detector's own size leaves out
        magnification = 1 + to_panel / to_source if to_source and to_panel else 1
        sides = [side and side * magnification for side in at_sample]
    axis = file.numbers(f"{detector}/x_rotation_axis_pixel_position")
    return RecordedRig(
        pitch=pitch(*sides),
        source_distance=to_source,
        panel_distance=to_panel,
        axis=float(axis[0]) if len(axis) and np.isfinite(axis[0]) else None,
        mirrored=_mounting(file, entry)[0],
    )


def _entries(file: Hdf5File) -> list[str]:
    """The NXtomo entries and subentries or, with none, any entries that have frames."""
    entries = [name for name in file.members("") if _is_a(file, name, "NXentry")]
    inner = [f"{entry}/{name}" for entry in entries for name in _of_class(file, entry, "NXsubentry")]
    tomo = [name for name in entries + inner if _definition(file, name) == "nxtomo"]
    return tomo or [name for name in entries if _frame_arrays(file, name)]


def _is_a(file: Hdf5File, name: str, kind: str) -> bool:
    return file.attribute(name, "NX_class") == kind or _definition(file, name) == "nxtomo"


def _definition(file: Hdf5File, entry: str) -> str:
    return (file.text(f"{entry}/definition") or file.attribute(entry, "definition")).lower()


def _of_class(file: Hdf5File, group: str, kind: str) -> list[str]:
    """The members of a NeXus class. A broken link is none, since beamlines link much that a scan does not need."""
    found = []
    for name in file.members(group):
        try:
            found += [name] * (file.attribute(f"{group}/{name}", "NX_class") == kind)
        except InputError:
            continue
    return found


def _member(file: Hdf5File, group: str, usual: str) -> str:
    """The member of the usual name, or else the first of its class."""
    others = [] if usual in file.members(group) else _of_class(file, group, f"NX{usual}")
    return f"{group}/{others[0] if others else usual}"


def _detector(file: Hdf5File, entry: str) -> str:
    return _member(file, _member(file, entry, "instrument"), "detector")


def _sample(file: Hdf5File, entry: str) -> str:
    return _member(file, entry, "sample")


def _first(file: Hdf5File, *names: str) -> str:
    return next((name for name in names if name in file), names[0])


def _frame_arrays(file: Hdf5File, entry: str) -> list[str]:
    """One array, or the numbered ones that an Eiger's master file links."""
    group = _member(file, entry, "data")
    whole = _first(file, f"{_detector(file, entry)}/data", f"{group}/data")
    if whole in file:
        return [whole]
    return [f"{group}/{name}" for name in file.members(group) if re.fullmatch(r"data_\d{6}", name)]


def _frames(file: Hdf5File, names: list[str]) -> LazyStack:
    require(names, "its NXtomo entry has no instrument/detector/data")
    stacks = [file.stack(name) for name in names]
    for name, stack in zip(names, stacks, strict=True):
        require(stack.ndim in (2, 3), f"{name} must be frames x [rows x] columns, but has shape {stack.shape}")
        require(stack.shape[1:] == stacks[0].shape[1:], f"the frames of {name} and {names[0]} differ in shape")
    return joined(stacks)


def _image_keys(file: Hdf5File, entry: str, count: int) -> tuple[Array, str]:
    """Each frame's role, and the end of a note on where it is from. The ESRF's image_key_control marks alignment."""
    detector = _detector(file, entry)
    name = _first(file, f"{detector}/image_key", f"{entry}/data/image_key", f"{detector}/image_key_control")
    if name not in file:
        return np.zeros(count), ", which has no image_key"
    keys, control = file.numbers(name), file.numbers(f"{detector}/image_key_control")
    require(len(keys) == count, f"{name} has {len(keys)} entries, but there are {count} frames")
    known = np.isin(keys, [*_ROLES.values(), _INVALID, _ALIGNMENT])
    if not known.all():
        roles = "0 (projection), 1 (flat), 2 (dark) or 3 (invalid)"
        raise InputError(f"{name} is {keys[known.argmin()]:g} for frame {known.argmin()}, but must be {roles}")
    if len(control) == count:
        keys = np.where(np.isin(control, [_INVALID, _ALIGNMENT]), control, keys)
    return keys, ", by image_key"


def _motions(file: Hdf5File, entry: str, keys: Array) -> list[str]:
    notes = []
    for name in (f"{_sample(file, entry)}/{axis}_translation" for axis in "xyz"):
        places = file.numbers(name)
        places = places[keys == 0] if len(places) == len(keys) else places
        if len(places) and np.ptp(places) > 0:
            travel = f"{np.ptp(places):g} {file.attribute(name, 'units')}".strip()
            notes.append(f"{name} moves by {travel}, which is not used; give instrument.rise for a helix, or vectors")
        elif places.any():
            notes.append(f"{name} stays at {places[0]:g}, which is not used")
    return notes


def _exposures(file: Hdf5File, entry: str, keys: Array) -> list[str]:
    name = f"{_detector(file, entry)}/count_time"
    times = file.numbers(name)
    times = times[np.isin(keys, [*_ROLES.values()])] if len(times) == len(keys) else times[:0]
    if len(times) and np.ptp(times) > 0.01 * times.max():
        return [f"{name} runs from {times.min():g} to {times.max():g}, and the counts are not scaled by it"]
    return []


def _mounting(file: Hdf5File, entry: str) -> tuple[tuple[bool, bool], list[str]]:
    """Whether columns and rows are mirrored, and notes. Half a turn about y mirrors columns, and about x, rows."""
    detector = _detector(file, entry)
    mirrored, notes = np.zeros(2, dtype=bool), []
    for name in (f"{detector}/transformations/{name}" for name in file.members(f"{detector}/transformations")):
        values, kind = file.numbers(name), file.attribute(name, "transformation_type")
        if kind not in ("rotation", "translation") or not values.any():
            continue
        along = np.ravel(file.node(name).attrs.get("vector", ())) != 0
        half_turn = np.allclose(abs(values) * (degrees_per_unit(file, name) or 1), 180, atol=0.01)
        if kind == "rotation" and half_turn and len(along) == 3 and along.sum() == 1:
            mirrored ^= ~along[:2]
        else:
            notes.append(f"the {kind} {name} is not used")
    mirrored |= [file.numbers(f"{detector}/{axis}_flipped").any() for axis in "xy"]
    if mirrored.any():
        which = " and ".join(np.array(["columns", "rows"])[mirrored])
        notes.append(
            f"the {which} are stored mirrored, and are taken as stored; a negative instrument.pitch undoes that"
        )
    return (bool(mirrored[0]), bool(mirrored[1])), notes
