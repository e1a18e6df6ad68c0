"""The limits that Linux's control groups put on this process, as containers, systemd and Slurm set them."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's group and of all above it, since the limit of each one binds."""
    memberships = [line.split(":", 2) for line in _lines(PROCESS / "cgroup") if line.count(":") >= 2]
    for line in _lines(PROCESS / "mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"]:
            listed_as = ""
        elif system[:1] == ["cgroup"] and controller in system[-1].split(","):
            listed_as = controller
        else:
            continue
        root, folder = map(_unescaped, mount[3:5])
        yield Path(folder)
        for _, controllers, name in memberships:
            group = PurePosixPath(name)  # a container may see only its own part of the tree, from `root` down
            if listed_as in controllers.split(",") and group.is_relative_to(root) and ".." not in group.parts:
                steps = group.relative_to(root).parts
                yield from (Path(folder, *steps[: depth + 1]) for depth in range(len(steps)))


def memory_limits() -> Iterator[int]:
    """In bytes."""
    for group in _groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            yield from (int(line) for line in _lines(group / name) if line.isdigit())


def cpu_quotas() -> Iterator[float]:
    """In cores."""
    for group in _groups("cpu"):
        lines = _lines(group / "cpu.max") or _lines(group / "cpu.cfs_quota_us") + _lines(group / "cpu.cfs_period_us")
        with suppress(ValueError):  # no quota
            quota, period = map(int, " ".join(lines).split())
            if quota > 0 and period > 0:
                yield quota / period
