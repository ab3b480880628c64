"""Lets a model's own tensors, of any precision and device, meet the particles' tensors.

This works on PyTorch's Python functions, at a few microseconds each, so it can run at every step.
"""

from collections.abc import Iterator
from enum import Enum, auto
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ppl_bss.inference.tracing.shadow import storage_id

_SIZES = {"shape", "size", "__len__", "numel", "nelement", "nbytes", "stride"}
_ATTRIBUTES = {
    "dim", "ndim", "ndimension", "dtype", "device", "layout", "is_floating_point", "is_complex", "is_cuda",
    "is_cpu", "is_meta", "is_sparse", "is_contiguous", "is_leaf", "requires_grad", "__hash__", "_version",
    "is_conj", "is_neg", "is_inference", "result_type", "element_size", "_set_grad_enabled",
}  # fmt: skip
_WRITES = {f"__i{op}__" for op in ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "matmul")}
_WRITES |= {"__iand__", "__ior__", "__ixor__", "__setitem__"}
_SHAPED_LIKE_FIRST = {"new_zeros", "new_ones", "new_full", "new_empty", "new_tensor"}
_SHAPED_LIKE_FIRST |= {f"{fill}_like" for fill in ("zeros", "ones", "full", "empty")}
_AS_THEY_ARE = {"numpy", "__array__", "data_ptr", "untyped_storage", "storage", "__set__", "requires_grad_"}
_SEQUENCES = (list, tuple)
_SAME_MEMORY = {"as_tensor", "asarray"}


class Kind(Enum):
    """What a function does with its tensors."""

    SIZE = auto()
    ATTRIBUTE = auto()
    WRITE = auto()
    TEMPLATE = auto()  # only the shape and type of its first argument count
    UNCONVERTED = auto()
    OTHER = auto()


@cache
def name_of(function: Any) -> str:
    name = getattr(function, "__name__", "")
    return function.__self__.__name__ if name == "__get__" else name.partition(".")[0]


@cache
def kind_of(function: Any) -> Kind:
    name = name_of(function)
    for names, kind in (
        (_SIZES, Kind.SIZE),
        (_ATTRIBUTES, Kind.ATTRIBUTE),
        (_SHAPED_LIKE_FIRST, Kind.TEMPLATE),
        (_AS_THEY_ARE, Kind.UNCONVERTED),
        (_WRITES, Kind.WRITE),
    ):
        if name in names:
            return kind
    return Kind.WRITE if name.endswith("_") and not name.endswith("__") else Kind.OTHER


def tensors_in(values: Any) -> list[Tensor]:
    """The tensors among `values`, and in its nested lists and tuples."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, _SEQUENCES):
            found += tensors_in(value)
    return found


def written_by(kind: Kind, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
    target = args[0] if args and (kind is Kind.WRITE or kwargs.get("inplace")) else kwargs.get("out")
    return target if isinstance(target, Tensor) else None


class Promotion(TorchFunctionMode):
    """Converts each function's tensors to one device and precision.

    It also keeps the old contents of any tensor from before the call that is written in place.
    """

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__()
        self.device, self.dtype = device, dtype
        self.overwritten: list[tuple[Tensor, Tensor]] = []
        self.converted = False
        self._on_cpu = device.type == "cpu"
        self._settled = {dtype, dtype.to_complex(), torch.bool, torch.int64, torch.int32}
        self._results: list[tuple[Any, Any, list[Tensor]]] = []
        self._own: set[int] = set()

    def own(self, tensor: Any) -> Any:
        """Counts a tensor, or a list of them, as the call's own, to write into as it likes."""
        self._results.append((None, tensor, []))
        return tensor

    def undo(self) -> None:
        with torch.no_grad():
            for tensor, contents in reversed(self.overwritten):
                tensor.copy_(contents)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kind = kind_of(function)
        if kind is Kind.SIZE or kind is Kind.ATTRIBUTE:
            return function(*args, **kwargs) if kwargs else function(*args)
        kwargs = kwargs or {}
        if function is torch.tensor and args and type(args[0]) is float:  # as every distribution does
            return self.own(function(*args, **kwargs))
        return self.run(function, kind, args, kwargs, tensors_in((*args, *kwargs.values())))

    def run(self, function: Any, kind: Kind, args: Any, kwargs: Any, tensors: list[Tensor]) -> Any:
        target = written_by(kind, args, kwargs) if kwargs or kind is Kind.WRITE else None
        if target is not None and not self._is_own(target):
            self.overwritten.append((target, target.detach().clone()))
        for tensor in tensors:
            settled = tensor.is_cpu if self._on_cpu else tensor.device == self.device
            if not (settled and tensor.dtype in self._settled) and kind is not Kind.UNCONVERTED:
                result = self._converted_call(function, args, kwargs, target)
                break
        else:
            result = function(*args, **kwargs)
        self._results.append((function, result, tensors))
        return result

    def _converted_call(self, function: Any, args: Any, kwargs: Any, target: Tensor | None) -> Any:
        self.converted = True
        dtype = target.dtype if target is not None and target.is_floating_point() else self.dtype
        device, copies = self.device if target is None else target.device, []

        def convert(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(convert, value))
            if not isinstance(value, Tensor) or value is target:
                return value
            real = dtype if value.is_floating_point() else value.dtype
            converted = value.to(device, dtype.to_complex() if value.is_complex() else real)
            if converted is not value:
                copies.append(converted)
            return converted

        result = function(*map(convert, args), **{key: convert(value) for key, value in kwargs.items()})
        # A view must stay a view of the model's tensor, or a write through it would be lost.
        if isinstance(result, Tensor) and result.layout == torch.strided and len(copies) == 1:
            aliased = storage_id(result) == storage_id(copies[0])
            return function(*args, **kwargs) if aliased and name_of(function) != "to" else result
        return result

    def _is_own(self, tensor: Tensor) -> bool:
        self._own.update(self._new_storages())
        return storage_id(tensor) in self._own

    def _new_storages(self) -> Iterator[int]:
        """Those of the results since last time. The results are kept, so that no address is used again."""
        for index in reversed(range(len(self._results))):
            function, result, tensors = self._results[index]
            if function is False:
                return
            self._results[index] = (False, result, tensors)
            if function is None or name_of(function) not in _SAME_MEMORY or tensors:
                given = {storage_id(each) for each in tensors if each.layout == torch.strided}
                made = (storage_id(each) for each in tensors_in([result]) if each.layout == torch.strided)
                yield from (storage for storage in made if storage not in given)
