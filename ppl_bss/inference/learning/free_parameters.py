"""The tensors that `fit` moves: found through autograd, named, and read and written as one vector."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from scipy.linalg import block_diag
from torch import Tensor
from torch.distributions import constraints, transform_to

from ppl_bss._errors import unknown
from ppl_bss.inference.core.lineage import Array
from ppl_bss.inference.core.settings import as_names
from ppl_bss.inference.tracing.complex_sites import stored_form
from ppl_bss.inference.tracing.snapshot import Snapshot
from ppl_bss.inference.tracing.tape import leaves_of


class _Free(NamedTuple):
    """`transform` maps the leaf to the value that the model uses, if that is another."""

    leaf: Tensor
    transform: Callable[[Tensor], Tensor] | None = None

    def value(self, leaf: Tensor) -> Tensor:
        return self.transform(leaf) if self.transform else leaf


class FreeParameters:
    """Of the leaves behind `value`, those that `chosen` names; or the tensors that it maps names to."""

    def __init__(
        self, model: Any, value: Tensor, chosen: str | Collection[str] | Mapping[str, Tensor] | None
    ) -> None:
        used, known = {id(leaf): leaf for leaf in leaves_of(value)}, dict[int, tuple[str, _Free]]()
        for name, free in _named(model):
            known.setdefault(id(free.leaf), (name, free))
        if isinstance(chosen, Mapping):
            self._free = {name: _given(name, tensor, known) for name, tensor in chosen.items()}
        else:
            self._free = dict(each for key, each in known.items() if key in used)
            others = (leaf for key, leaf in used.items() if key not in known)
            self._free |= {f"tensor {number}": _Free(leaf) for number, leaf in enumerate(others, 1)}
            for name in set(as_names(chosen or ())) - self._free.keys():
                raise ValueError(unknown("parameter", name, self._free))
            self._free = {
                name: self._free[name] for name in (self._free if chosen is None else as_names(chosen))
            }
        if not self._free:
            raise ValueError(
                "The model has nothing to fit: it reads no pyro.param, and no tensor that requires grad. For "
                "parameters that init samples, use sample_parameters."
            )
        self._leaves = [free.leaf for free in self._free.values()]
        self._sizes = [stored_form(leaf.detach()).numel() for leaf in self._leaves]
        self.constrained = np.repeat(
            [free.transform is not None for free in self._free.values()], self._sizes
        )

    @contextmanager
    def in_double_precision(self) -> Iterator[None]:
        """Steps and differences would be lost in the rounding of float32."""
        dtypes = [leaf.dtype for leaf in self._leaves]
        try:
            for leaf in self._leaves:
                leaf.data = leaf.data.to(torch.promote_types(leaf.dtype, torch.float64))
            yield
        finally:
            for leaf, dtype in zip(self._leaves, dtypes, strict=True):
                leaf.data = leaf.data.to(dtype)

    def read(self) -> Array:
        return _flat(self._leaves)

    def write(self, point: Array) -> None:
        with torch.no_grad():
            for leaf, part in zip(
                self._leaves, torch.tensor(point, device="cpu").split(self._sizes), strict=True
            ):
                leaf.copy_(_shaped_like(part, leaf))

    def gradient(self, value: Tensor, *, again: bool = False) -> Array:
        """With `again`, the value's history is kept for another call."""
        try:
            return _flat(torch.autograd.grad(value, self._leaves, retain_graph=again, materialize_grads=True))
        except RuntimeError as error:
            if "second time" not in str(error):
                raise
            raise ValueError(
                "The model holds a tensor that was computed from its parameters once, so it does not follow "
                "them. Compute it in init or step."
            ) from None

    def values(self) -> dict[str, Tensor]:
        return {name: free.value(free.leaf.detach()).clone() for name, free in self._free.items()}

    def jacobian(self) -> Array:
        """Of all numbers of `values`, side by side, in those of the vector."""
        blocks = [
            torch.autograd.functional.jacobian(free.transform, free.leaf.detach())
            .reshape(-1, size)
            .numpy(force=True)
            if free.transform
            else np.eye(size)
            for free, size in zip(self._free.values(), self._sizes, strict=True)
        ]
        return block_diag(*blocks)

    def by_name(self, numbers: Array) -> dict[str, Tensor]:
        """Arranges one number for each of those of `values`."""
        values = self.values()
        parts = torch.from_numpy(numbers).split([stored_form(value).numel() for value in values.values()])
        return {
            name: _shaped_like(part, value) for (name, value), part in zip(values.items(), parts, strict=True)
        }


def _flat(tensors: Collection[Tensor]) -> Array:
    return np.concatenate(
        [stored_form(each.detach()).numpy(force=True).ravel() for each in tensors], dtype=float
    )


def _shaped_like(numbers: Tensor, like: Tensor) -> Tensor:
    return (torch.complex(*numbers.view(-1, 2).unbind(1)) if like.is_complex() else numbers).view(like.shape)


def _under(leaf: Tensor, constraint: Any) -> _Free:
    base = constraint
    while isinstance(base, constraints.independent):
        base = base.base_constraint
    return _Free(leaf, None if base is constraints.real else transform_to(constraint))


def _named(model: Any) -> Iterator[tuple[str, _Free]]:
    """Every parameter that has a name, the best names first."""
    stored = pyro.get_param_store().get_state()
    for name, leaf in stored["params"].items():
        yield name.replace("$$$", "."), _under(leaf, stored["constraints"][name])
    members = {"": model} if isinstance(model, torch.nn.Module) else getattr(model, "__dict__", {})
    for prefix, member in members.items():
        for path, module in (
            member.named_modules(prefix=prefix) if isinstance(member, torch.nn.Module) else ()
        ):
            for name, (constraint, _) in getattr(module, "_pyro_params", {}).items():
                yield (
                    f"{path}.{name}".lstrip("."),
                    _under(getattr(module, f"{name}_unconstrained"), constraint),
                )
            yield from ((name, _Free(leaf)) for name, leaf in module.named_parameters(path, recurse=False))
    for path, tensor in Snapshot(model=model).tensors.items():
        yield path.removeprefix("model."), _Free(tensor)


def _given(name: str, tensor: Tensor, known: dict[int, tuple[str, _Free]]) -> _Free:
    if isinstance(tensor, Tensor) and hasattr(tensor, "unconstrained"):
        return known[id(tensor.unconstrained())][1]
    if not (isinstance(tensor, Tensor) and tensor.is_leaf and tensor.requires_grad):
        raise ValueError(f"params[{name!r}] must be a pyro.param, or a leaf tensor that requires grad.")
    return _Free(tensor)
