"""The arguments by which `clean` and `images` name a finished run and its sources."""

import re
from pathlib import Path
from typing import Annotated

import typer

from ppl_bss._errors import InputError

RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="The folder that `ppl-bss separate` wrote.")]
RunInputs = Annotated[
    list[Path], typer.Argument(help="The run's input: one file, or the files that were stacked.")
]


def parse_sources(option: str, text: str, count: int) -> list[int]:
    """The sources, from 0, that numbers from 1 and ranges such as "1,3-4" name.

    Raises:
        InputError: If one is not among the `count` sources.
    """
    sources = set[int]()
    for item in text.split(","):
        found = re.fullmatch(r"\s*(?:source_)?(\d{1,9})(?:-(\d{1,9}))?\s*", item)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
        if not 1 <= first <= last <= count:
            raise InputError(
                f"{option} names {item.strip()!r}, and the run's sources are numbered 1 to {count}"
            )
        sources |= set(range(first - 1, last))
    return sorted(sources)
