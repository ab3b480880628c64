"""The PyTorch modes under which a tape is played: one traces operators, the other catches escapes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from ppl_bss.inference.tracing.complex_ops import involves_complex, lower
from ppl_bss.inference.tracing.opaque import record_call
from ppl_bss.inference.tracing.rewrites import REWRITES
from ppl_bss.inference.tracing.rules import RULES, cast
from ppl_bss.inference.tracing.sampling import SAMPLERS
from ppl_bss.inference.tracing.shadow import Shadows
from ppl_bss.inference.tracing.trace import Untraceable

_CPU = torch.device("cpu")
_ALIASING = {"_unsafe_view", "lift_fresh", "detach", "alias"}
_SHAPE_ONLY = {"empty_like", "full_like", "ones_like", "zeros_like", "_linalg_check_errors", "is_same_size"}


def _name(operator: Any) -> str:
    return operator.overloadpacket.__name__


def _tensors(*trees: Any) -> list[Tensor]:
    return [leaf for leaf in pytree.tree_leaves(trees) if isinstance(leaf, Tensor)]


def _is_view(operator: Any) -> bool:
    return operator.is_view or _name(operator) in _ALIASING or torch.Tag.inplace_view in operator.tags


def _target(operator: Any, args: Any, kwargs: Any) -> Tensor | None:
    """The tensor that an in-place or `out=` operator writes."""
    return kwargs.get("out", args[0]) if operator._schema.is_mutable else None


class Tracer(TorchDispatchMode):
    """Runs each operator on the CPU in float64, and shadows its result."""

    def __init__(self, shadows: Shadows) -> None:
        super().__init__()
        self.shadows = shadows
        self.failure: Untraceable | None = None
        self._sampling = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # PyTorch would otherwise import its compiler, which takes seconds

    @contextmanager
    def sampling(self) -> Iterator[None]:
        self._sampling = True
        try:
            yield
        finally:
            self._sampling = False

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        # The model may catch the exception and go on, with a trace that has a hole in it.
        try:
            yield
        except Untraceable as failure:
            self.failure = self.failure or failure
            raise

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        # Inside a rewrite or under inference_mode, operators such as `to` and `reshape` arrive whole. They
        # are marked as views, but may copy.
        with self:
            result = operator.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        if _is_view(operator):
            return operator(*args, **kwargs)
        target = _target(operator, args, kwargs)
        dtype = target.dtype if target is not None and target.is_floating_point() else torch.float64

        def promoted(value: Any) -> Any:
            if not isinstance(value, Tensor) or value is target:
                return value
            wanted = dtype if value.is_floating_point() else value.dtype
            wanted = dtype.to_complex() if value.is_complex() else wanted
            if value.is_cpu and value.dtype == wanted:
                return value
            copy, shadows = value.to(_CPU, wanted), self.shadows
            return shadows.write(copy, shadows.read(value)) if shadows.has(value) else copy

        args, kwargs = pytree.tree_map(promoted, (args, kwargs))
        if kwargs.get("device") is not None:
            kwargs["device"] = _CPU
        return self._run(operator, args, kwargs)

    def _run(self, operator: Any, args: Any, kwargs: Any) -> Any:
        name = _name(operator)
        random = torch.Tag.nondeterministic_seeded in operator.tags
        shape_only = name in _SHAPE_ONLY or name.startswith("new_")
        if shape_only or not (random or any(map(self.shadows.has, _tensors(args, kwargs)))):
            return operator(*args, **kwargs)
        with self.noting_failure():
            if random and not self._sampling:
                raise Untraceable("it draws random numbers outside pyro.sample")
            if involves_complex(name, args, kwargs):
                with self:
                    return lower(operator, args, kwargs, _target(operator, args, kwargs))
            result = self._rewritten(operator, args, kwargs, random)
            return self._by_rule(operator, args, kwargs, random) if result is None else result

    def _rewritten(self, operator: Any, args: Any, kwargs: Any, random: bool) -> Any:
        name, target = _name(operator), _target(operator, args, kwargs)
        options = {key: value for key, value in kwargs.items() if key != "out"}
        with self:
            if random and name in SAMPLERS:
                result = SAMPLERS[name](self.shadows, *args)
            elif name.removesuffix("_") in REWRITES:
                result = REWRITES[name.removesuffix("_")](*args, **options)
            else:
                result = None
            if result is None:
                return None
            if target is not None:
                return target.copy_(result)
            # Callers count on a new, dense tensor.
            return pytree.tree_map(lambda x: x.clone(memory_format=torch.contiguous_format), result)

    def _by_rule(self, operator: Any, args: Any, kwargs: Any, random: bool) -> Any:
        shadows, target = self.shadows, _target(operator, args, kwargs)
        rule = RULES.get(_name(operator).removesuffix("_"))
        options = {key: value for key, value in kwargs.items() if key != "out"}
        codes = rule(shadows, *args, **options) if rule else None
        if codes is not None:
            codes = np.array(codes)
            result = operator(*args, **kwargs)
            if _name(operator).removesuffix("_") == "add":  # the sum of two truths is a truth
                codes = cast(shadows, codes, torch.int64, result.dtype)
            return shadows.write(result, codes, fresh=target is None)
        if target is not None:
            functional = getattr(torch.ops.aten, _name(operator).removesuffix("_"), None)
            if random or functional is None:
                raise Untraceable(f"it uses {_name(operator)}, an unknown in-place operation")
            with self:
                return target.copy_(functional(*args, **options))
        result = operator(*args, **kwargs)
        seen_by_python = not all(isinstance(leaf, Tensor) for leaf in pytree.tree_leaves(result))
        # `index` has this tag for the sake of masks, which its rule has already dealt with.
        shaped_by_values = torch.Tag.dynamic_output_shape in operator.tags and _name(operator) != "index"
        if seen_by_python or shaped_by_values:
            for tensor in _tensors(args, kwargs):
                shadows.inspect(tensor)
        elif random or not all(map(shadows.is_constant, _tensors(args, kwargs))):
            record_call(shadows, operator, args, kwargs, result, random)
        return result


class EscapeWatch(TorchFunctionMode):
    """Catches the ways in which numbers leave a tensor without passing through an operator."""

    ESCAPES = (
        "__array__", "__bool__", "__complex__", "__deepcopy__", "__dlpack__", "__float__", "__format__",
        "__index__", "__int__", "__reduce_ex__", "apply_", "data_ptr", "item", "map_", "numpy", "storage",
        "tolist", "untyped_storage",
    )  # fmt: skip

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name, shadows = getattr(function, "__name__", ""), self.tracer.shadows
        watched: list[Tensor] = []
        if name in self.ESCAPES:
            watched = _tensors(args)
        elif name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            source = kwargs.get("data", args[-1] if args else None)
            if isinstance(source, Tensor) and shadows.has(source):
                dtype = kwargs.get("dtype") or (args[0] if name == "new_tensor" else source).dtype
                return source.to(dtype, copy=name in ("tensor", "new_tensor"))
            watched = _tensors(source)
        elif name == "one_hot" and shadows.has(args[0]):
            classes = kwargs.get("num_classes", args[1] if len(args) > 1 else -1)
            if classes > 0:  # PyTorch's own version reads the values to check their range
                return (args[0][..., None] == torch.arange(classes)).long()
        with self.tracer.noting_failure():
            for tensor in watched:
                shadows.inspect(tensor)
        return function(*args, **kwargs)
