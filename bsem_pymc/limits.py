"""Limits on a model's size, set well above real use so that a slip is refused in seconds."""

import math
import os
from functools import cache
from pathlib import Path

import psutil

from bsem_pymc.errors import ModelError

# What is counted: the most allowed, and what to do about more.
LIMITS = {
    "equations": (200, "Split the system, or fit one block of it with instruments."),
    "terms": (2_000, "Drop terms or interactions, or use groups= in place of dummies."),
    "coefficients": (20_000, "Let fewer terms vary, or merge groups."),
    "coefficients for this method": (4_000, "Let fewer terms vary, or merge groups."),
    "groups": (5_000, "Merge groups, or check that the right column is named."),
    "categories": (500, "Merge categories, or use groups= and varying= in place of dummies."),
    "levels outside the largest absorbed column": (4_000, "Merge levels, or absorb fewer columns."),
    "periods of lag": (400, "Use a shorter lag."),
    "periods ahead": (100_000, "Use a shorter horizon."),
    "replications": (1_000_000, "Ask for fewer."),
    "sweeps between kept draws": (1_000_000, "Use a smaller thin=."),
    "tuning steps": (100_000_000, "Use a smaller tune=."),
    "decimals": (30, "Ask for fewer digits."),
    "levels of nesting": (150, "Simplify the expression."),
    "operations": (10_000, "Simplify the expression."),
}
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def check_limit(what: str, count: float, where: str = "The model") -> None:
    """Refuse a count that is past its limit."""
    most, remedy = LIMITS[what]
    if count > most:
        verb = "asks for" if where.endswith("=") else "has"
        raise ModelError(f"{where} {verb} {round(count):,} {what}; the limit is {most:,}. {remedy}")


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to start on something that needs more floats than the machine has room for."""
    needed = 8.0 * numbers
    if needed > 1e8 and needed > (free := free_memory()):
        raise ModelError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {remedy}"
        )


def free_memory(root: Path = Path("/")) -> float:
    """Bytes that this process can still have: the host's, or fewer under a limit."""
    free = min(float(psutil.virtual_memory().available), _room_under_ulimit())
    for folder in _control_groups(root):
        for limit, used, cached in _MEMORY_FILES:
            try:
                room = int((folder / limit).read_text()) - int((folder / used).read_text())
            except (OSError, ValueError):  # No such file, or "max".
                continue
            stat = folder / "memory.stat"  # Cached files are given up on demand.
            lines = (
                [line.split() for line in stat.read_text().splitlines()] if stat.exists() else []
            )
            free = min(free, room + sum(int(line[1]) for line in lines if line[:1] == [cached]))
    return max(free, 0.0)


def _room_under_ulimit() -> float:
    process, room = psutil.Process(), math.inf
    for name, kind in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) >= 0:
            room = min(room, limit - getattr(process.memory_info(), kind))
    return room


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that this process may use, which a container's quota can make fewer."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    for folder in _control_groups(root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            try:
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            except (OSError, ValueError):
                continue
            cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    return cores


@cache
def _control_groups(root: Path) -> list[Path]:
    """The folders of Linux's control groups, versions 1 and 2, from the top to this process's."""
    top, listing = root / "sys/fs/cgroup", root / "proc/self/cgroup"
    folders = [top, top / "memory", top / "cpu"]
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controllers, path = line.split(":", 2)
        own = Path(path.lstrip("/"))
        folders += [top / controllers / part for part in (own, *own.parents)]
    return [folder for folder in dict.fromkeys(folders) if folder.is_dir()]
