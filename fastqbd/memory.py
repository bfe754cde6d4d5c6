"""Refusing work that cannot fit in memory."""

import sys
from pathlib import Path

from fastqbd.errors import ResourceError

# Asking the system costs more than a small solve, so requests below this size are granted unseen.
_ALWAYS_FITS = 64 * 2**20

# The files that hold a control group's limit and use, in cgroup versions 2 and 1.
_CGROUP_FILES = {
    "": ("/sys/fs/cgroup", "memory.max", "memory.current"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
}


def available_bytes() -> int:
    """The memory that this process can still take, within its cgroup and address-space limits."""
    import psutil

    room = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - process.memory_info().vms)
        room += _cgroup_room(Path("/proc/self/cgroup"))
    return max(min(room), 0)


def fits(nbytes: float) -> bool:
    """Whether `nbytes` more can be allocated."""
    return nbytes <= _ALWAYS_FITS or nbytes <= available_bytes()


def require(nbytes: float, work: str, remedy: str = "") -> None:
    """Raise `ResourceError` unless `nbytes` more can be allocated for `work`."""
    if not fits(nbytes):
        raise ResourceError(
            f"{work} needs {size_text(nbytes)}, and {size_text(available_bytes())} is available. {remedy}".strip()
        )


def size_text(nbytes: float) -> str:
    """A size in the unit that suits it."""
    for unit in ("B", "kB", "MB", "GB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} TB"


def _cgroup_room(membership: Path) -> list[int]:
    """The room left under each memory limit on this process's control groups and their parents."""
    try:
        groups = [line.split(":", 2)[1:] for line in membership.read_text().splitlines()]
    except OSError:
        return []
    room = []
    for controller, path in groups:
        if controller not in _CGROUP_FILES:
            continue
        root, limit_file, usage_file = _CGROUP_FILES[controller]
        group = Path(path.lstrip("/"))
        for folder in (Path(root, part) for part in (group, *group.parents)):
            try:
                limit, used = (int((folder / name).read_text()) for name in (limit_file, usage_file))
                usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            except (OSError, ValueError):  # No such group here, or a limit of "max".
                continue
            # Cached files count as used, but the kernel drops them on demand.
            room.append(limit - used + int(usage.get("total_inactive_file", usage.get("inactive_file", 0))))
    return room
