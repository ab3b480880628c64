"""The one place where ArviZ versions differ: 0.x holds groups in `InferenceData`, 1.x in `DataTree`."""

from typing import Any

from ppl_bss._archive import Archive, Variable, checked


def to_arviz(archive: Archive) -> Any:
    import arviz
    import xarray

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
