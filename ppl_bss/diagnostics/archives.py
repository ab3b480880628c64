"""Brings any form of a run to the one that diagnostics read, and writes it as posterior.nc."""

import os
from collections.abc import Sequence
from typing import Any

from ppl_bss._archive import Archive
from ppl_bss._arviz import from_arviz
from ppl_bss.io import atomic_path

SEPARATION_VALUES = 600_000
"""The drawn numbers in a separation's archive, which must be quick to write and to summarise."""


def archive_of(run: Any, names: Sequence[str] | None = None) -> Archive:
    """`run` is a path, ArviZ data, or the result of an inference or a separation. `names` label sensors."""
    if isinstance(run, Archive):
        return run
    if isinstance(run, str | os.PathLike):
        return Archive.read(os.path.join(run, "posterior.nc") if os.path.isdir(run) else run)
    if type(run).__name__ in ("InferenceData", "DataTree"):
        return from_arviz(run)

    from ppl_bss.inference import Chains, Posterior, Refined
    from ppl_bss.inference.export import export
    from ppl_bss.inference.smoothing.refined import export_paths

    coords = _sensor_coords(names)
    if isinstance(run, Posterior):
        return export(run, coords=coords)
    if isinstance(run, Chains):
        return run.archive(0, coords)
    if isinstance(run, Refined):
        return export_paths(run, coords=coords)
    if not all(hasattr(run, member) for member in ("posterior", "settings", "warnings")):
        raise TypeError(f"Give a Posterior, a Separation, ArviZ data or a path, not {type(run).__name__}.")
    archive = run.posterior if isinstance(run.posterior, Archive) else drawn_archive(run.posterior, names)
    settings = dict(run.settings)
    archive.attrs["seed"] = str(settings["seed"])
    archive.note(
        model=settings.pop("model_spec", None) or archive.recall("model", settings["model"]),
        recipe=settings.pop("recipe", settings["inference"]),
        separation=settings,
        warnings=run.warnings,
    )
    return archive


def drawn_archive(posterior: Any, names: Sequence[str] | None) -> Archive:
    """A separation's `Posterior` in `SEPARATION_VALUES`. With None, or no draws, it has no groups."""
    from ppl_bss.inference.export import export, new_archive

    if posterior is None or not posterior.has_draws:
        return new_archive()
    return export(posterior, max_values=SEPARATION_VALUES, coords=_sensor_coords(names))


def _sensor_coords(names: Sequence[str] | None) -> dict[str, list[str]]:
    return {"sensor": list(names)} if names and len(set(names)) == len(names) else {}


def write_posterior(
    path: str | os.PathLike[str], run: Any, names: Sequence[str] | None = None, command: str = ""
) -> Archive:
    """Writes `run` as a posterior.nc, whole or not at all. It imports neither ArviZ nor xarray.

    Args:
        path: The file to make or replace.
        run: Anything that `diagnose` takes.
        names: Labels for the dimension "sensor".
        command: The command line that reproduces the run.

    Returns:
        What was written, for `diagnose` and `write_report`.

    Raises:
        TypeError: If `run` is of another kind.
        OSError: If the file cannot be written.
    """
    archive = archive_of(run, names)
    if command:
        archive.note(command=command)
    with atomic_path(os.fspath(path)) as temporary:
        archive.write(temporary)
    return archive
