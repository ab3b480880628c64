"""The one place where ArviZ versions differ: 0.x holds groups in `InferenceData`, 1.x in `DataTree`."""

import os
import tempfile
from typing import Any

from ppl_bss._archive import Archive, Variable, checked


def _import_arviz() -> Any:
    """ArviZ 0.23 notes the date in the user's cache as it is imported, and fails if it cannot."""
    try:
        import arviz
    except OSError:
        from unittest import mock

        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, XDG_CACHE_HOME=cache):
            import arviz
    return arviz


def to_arviz(archive: Archive) -> Any:
    import xarray

    arviz = _import_arviz()
    datasets = {
        name: xarray.Dataset({key: tuple(each) for key, each in group.items()}, attrs=archive.attrs_of(name))
        for name, group in archive.groups.items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=dict(archive.attrs), **datasets)
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=dict(archive.attrs)), **datasets})


def from_arviz(data: Any) -> Archive:
    """Takes either container, whichever ArviZ is installed."""
    datasets = dict(data.children if hasattr(data, "children") else data)
    attrs = {**(datasets["posterior"].attrs if "posterior" in datasets else {}), **data.attrs}
    groups = {
        name: {key: Variable(each.dims, each.values, each.attrs) for key, each in dataset.variables.items()}
        for name, dataset in datasets.items()
    }
    return Archive(groups, checked(attrs, "the ArviZ data"))
