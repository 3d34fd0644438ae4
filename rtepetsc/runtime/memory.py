"""How much memory a job may take: on this node, and in this process."""

import math
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def room() -> float:
    """The bytes that this node's ranks may use together: its memory, or less in a container or a batch job."""
    return min([float(psutil.virtual_memory().total), *_group_limits()])


def own_limit() -> float:
    """The resident bytes that this process may reach under `ulimit -v` and `ulimit -d`; inf if there is no limit.

    These count what is mapped, and the libraries map far more than they touch, so that excess is taken off.
    """
    usage = psutil.Process().memory_info()
    mapped = {resource.RLIMIT_AS: usage.vms, resource.RLIMIT_DATA: getattr(usage, "data", 0)}
    limits = [
        soft - max(size - usage.rss, 0)
        for kind, size in mapped.items()
        if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]
    return float(min(limits, default=math.inf))


def _group_limits() -> Iterator[float]:
    """The limits of this process's control groups and of their ancestors, in version 2 and version 1."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            root, name = _GROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _GROUPS / controllers, "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if (limit := _text(root / folder / name).strip()).isdecimal():
                yield float(limit)


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text(errors="surrogateescape")
    return ""
