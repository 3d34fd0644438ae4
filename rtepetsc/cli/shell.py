"""Commands as a user can paste them into a shell."""

import os
import shlex
import shutil
import sys
from pathlib import Path


def command_line(*words: str | Path) -> str:
    return " ".join(_quoted(_not_a_flag(word) if isinstance(word, Path) else word) for word in (*_program(), *words))


def _program() -> list[str]:
    """run_mpi.sh installs into a .venv that is not on the PATH."""
    script = Path(sys.prefix).parent / "run_mpi.sh"
    if shutil.which("rtepetsc"):
        return ["rtepetsc"]
    if script.is_file():
        return ["./run_mpi.sh" if script.parent.resolve() == Path.cwd() else str(script)]
    return [sys.executable, "-m", "rtepetsc"]


def _not_a_flag(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


def _quoted(word: str) -> str:
    """A name with a line break, or in another encoding, is spelt out in bytes."""
    if word.isprintable():
        return shlex.quote(word)
    plain = set(range(32, 127)) - set(b"'\\")
    return "$'" + "".join(chr(byte) if byte in plain else f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"
