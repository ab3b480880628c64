"""The control groups by which Linux limits this process, as containers and batch systems set them up."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []


def _folders(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of each group above it, since any of them may set a limit."""
    groups: dict[str, PurePosixPath] = {}
    for line in _lines(PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    for line in _lines(PROCESS / "mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        # Version 2 has one tree for all controllers, which it lists under an empty name.
        if system[:1] == ["cgroup2"]:
            group_path = groups.get("")
        elif system[:1] == ["cgroup"] and controller in system[-1].split(","):
            group_path = groups.get(controller)
        else:
            continue
        root, point = mount[3], Path(mount[4])
        inside = group_path.relative_to(root) if group_path and group_path.is_relative_to(root) else Path()
        yield from (point / each for each in (inside, *inside.parents))


def limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in the files `names`, for each group that has them all and sets a limit there."""
    for folder in _folders(controller):
        words = [word for name in names for line in _lines(folder / name) for word in line.split()]
        if len(words) >= len(names) and all(word.isdecimal() for word in words):  # No limit is "max" or -1.
            yield [int(word) for word in words]
