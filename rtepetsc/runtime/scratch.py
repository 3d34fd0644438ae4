"""Somewhere to keep caches when neither the install nor the home folder is writable."""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def private_folder() -> Path | None:
    """This user's folder among the temporary files. None if somebody else could have filled it: caches hold code."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"rtepetsc-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        facts = folder.lstat()
        if stat.S_ISDIR(facts.st_mode) and facts.st_uid == os.getuid() and not facts.st_mode & 0o077:
            return folder
    return None


def house_matplotlib() -> None:
    """Without a writable home, matplotlib would complain, and list the system's fonts anew in every job."""
    if (
        "MPLCONFIGDIR" not in os.environ
        and not os.access(os.path.expanduser("~"), os.W_OK)
        and (own := private_folder())
    ):
        os.environ["MPLCONFIGDIR"] = str(own / "matplotlib")
