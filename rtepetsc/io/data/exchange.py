"""Data Exchange, the HDF5 layout of the APS, the SLS and TomoPy."""

import numpy as np

from . import Contents
from .hdf5_file import Hdf5File
from .named_arrays import listing, noted, with_orbit
from .recorded import RecordedRig, length, pitch, with_angles

_STACKS = {"frames": "data", "flat": "data_white", "dark": "data_dark"}
_INSTRUMENT = "measurement/instrument"


def is_exchange(file: Hdf5File) -> bool:
    return bool(set(_STACKS.values()) & set(file.members("exchange")))


def read_exchange(file: Hdf5File) -> Contents:
    """A file of flats or darks alone gives no frames. The root may add `vectors`, `parallel` and `angles`."""
    members, top = file.members("exchange"), file.members("")
    contents: Contents = {"notes": ()}
    for role, member in _STACKS.items():
        if member in members:
            name = f"exchange/{member}"
            flaws, stack = file.check_frames(name), file.stack(name)
            contents = noted(contents | {role: stack}, f"{role}: {name}, of shape {stack.shape}", *flaws)
    if "vectors" in top:
        contents["vectors"] = file.whole("vectors")
    if "frames" in contents and contents["frames"].shape:
        contents = with_orbit(contents, [name for name in top if name in ("parallel", "angles")], file.whole)
        if not {"vectors", "angles"} & contents.keys():
            contents = with_angles(contents, file, "exchange/theta", np.ones(len(contents["frames"]), dtype=bool))
            members = [member for member in members if member != "theta"]
    left = [f"exchange/{member}" for member in members if member not in (*_STACKS.values(), "title", "name")]
    left += [name for name in top if name.startswith("exchange") and name != "exchange"]
    return noted(contents, f"left unread: {listing(left)}") if left else contents


def exchange_rig(file: Hdf5File) -> RecordedRig:
    """The size of a pixel at the sample. The camera's own, `pixel_size_x`, leaves out the optics."""

    def side(axis: str) -> float | None:
        names = [f"detector/actual_pixel_size_{axis}", f"detector/{axis}_actual_pixel_size"]
        names += "objective/resolution", "detection_system/objective/resolution"
        return length(file, *(f"{_INSTRUMENT}/{name}" for name in names))

    return RecordedRig(pitch=pitch(side("x"), side("y")))
