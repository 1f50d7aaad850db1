"""Refusing work that cannot fit in memory, before the system kills the process for it."""

from __future__ import annotations

import sys
from functools import cache
from pathlib import Path

import psutil
import torch

from .errors import PMCError

_SMALL = 2**24  # requests below this are not worth asking the system about
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# The limit's file, the usage's file and the reclaimable cache's key, in versions 2 and 1.
_CGROUP_NAMES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def require_memory(num_bytes: int, device: torch.device | str, what: str, cure: str) -> None:
    """Raise a `PMCError` if `what` needs more memory than `device` has left."""
    if num_bytes > _SMALL and num_bytes > (available := available_memory(device)):
        raise PMCError(
            f"{what} needs about {_size(num_bytes)} of memory, but only {_size(available)} is"
            f" available on {device}. {cure}"
        )


def available_memory(device: torch.device | str) -> int:
    """The bytes that can still be allocated, within any container's or scheduler's limit."""
    device = torch.device(device)
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    rooms = [_cgroup_room(*group) for group in _memory_cgroups(_CGROUPS, _MEMBERSHIP)]
    return max(0, min(psutil.virtual_memory().available, _address_room(), *rooms))


@cache
def _memory_cgroups(root: Path, membership: Path) -> list[tuple[Path, str, str, str]]:
    """This process's control groups and their ancestors, as any of them may set a limit."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return []
    groups = []
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        names, own = _CGROUP_NAMES[bool(controllers)], Path(path.lstrip("/"))
        folders = [root / controllers / part for part in (own, *own.parents)]
        groups += [(folder, *names) for folder in folders]
    return groups


def _cgroup_room(folder: Path, limit_file: str, usage_file: str, prefix: str) -> int:
    try:
        room = int((folder / limit_file).read_text()) - int((folder / usage_file).read_text())
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except (OSError, ValueError):  # no such group, or its limit is "max"
        return sys.maxsize
    return room + sum(int(stats.get(prefix + key, 0)) for key in ("active_file", "inactive_file"))


def _address_room() -> int:
    """What `ulimit -v` leaves."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return sys.maxsize
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return sys.maxsize if limit == psutil.RLIM_INFINITY else limit - process.memory_info().vms


def _size(num_bytes: int) -> str:
    return f"{num_bytes // 10**6} MB" if num_bytes < 10**9 else f"{num_bytes / 10**9:,.1f} GB"
