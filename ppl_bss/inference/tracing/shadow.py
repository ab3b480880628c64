"""Shadows of tensors: the graph node and the particle behind each stored number.

The model runs on real tensors. A shadow belongs to a tensor's storage and is read through the tensor's own
strides, so views, aliases and in-place writes need no rules. Each number has a code, `node * span + lane`.
Lane 0 means that all particles share the number, and lane k that it belongs to particle k. An operation
on numbers of two particles, or a result that differs in form between particles, cannot be traced.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppl_bss.inference.graph import MINUS_ONE, Graph, Node
from ppl_bss.inference.tracing.trace import Untraceable

Codes = NDArray[np.int64]
MIXES = "it combines values of different particles"


def storage_id(tensor: Tensor) -> int:
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()._cdata


def to_numpy(tensor: Tensor) -> NDArray[Any]:
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        return tensor.detach().cpu().resolve_conj().resolve_neg().numpy()


class Shadows:
    def __init__(self, graph: Graph, width: int) -> None:
        self.graph = graph
        self.width = width
        self.span = width + 1
        # How often Python, or the shape of a result, has seen numbers that change from step to step.
        self.read_data = 0
        # Holding each tensor keeps its storage's address from being used again.
        self._stores: dict[int, tuple[Tensor, Codes]] = {}

    def has(self, value: Any) -> bool:
        return isinstance(value, Tensor) and storage_id(value) in self._stores

    def read(self, value: Tensor | float) -> Codes:
        """A complex tensor has one more axis, for its real and imaginary parts."""
        if isinstance(value, Tensor) and value.is_complex():
            pairs = self.read(torch.view_as_real(value.conj() if value.is_conj() else value))
            return np.stack([pairs[..., 0], self._negated(pairs[..., 1])], -1) if value.is_conj() else pairs
        if isinstance(value, Tensor) and self.has(value):
            return self._negated(self._view(value)) if value.is_neg() else self._view(value)
        numbers = to_numpy(value) if isinstance(value, Tensor) else np.asarray(value)
        distinct, inverse = np.unique(numbers, return_inverse=True)
        nodes = np.array([self.graph.constant(number) for number in distinct.tolist()], dtype=np.int64)
        return (nodes[inverse.ravel()] * self.span).reshape(numbers.shape)

    def write(self, tensor: Tensor, codes: Codes, *, fresh: bool = True) -> Tensor:
        """Shadows `tensor`. Unless it is `fresh`, the rest of its storage keeps its present values."""
        if tensor.is_conj() or tensor.is_neg():
            raise Untraceable("it writes into the conjugate of a tensor")
        if tensor.is_complex():
            self.write(torch.view_as_real(tensor), codes, fresh=fresh)
            return tensor
        if not self.has(tensor):
            with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
                size = tensor.untyped_storage().nbytes() // tensor.element_size()
                whole = tensor.as_strided((size,), (1,), 0)
            store = np.zeros(size, dtype=np.int64) if fresh else self.read(whole)
            self._stores[storage_id(tensor)] = (tensor, store)
        self._view(tensor)[...] = codes
        return tensor

    def _negated(self, codes: Codes) -> Codes:
        return self.map(lambda node: self.graph.mul(MINUS_ONE, node), codes)

    def _view(self, tensor: Tensor) -> Codes:
        owner, store = self._stores[storage_id(tensor)]
        if owner.dtype != tensor.dtype:
            raise Untraceable("it reinterprets a tensor as another type")
        strides = [stride * store.itemsize for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(store[tensor.storage_offset() :], tensor.shape, strides)

    def spread(self, nodes: Sequence[Node], shape: Sequence[int]) -> Codes:
        """Codes of the given shape in which each particle in turn has the same `nodes`."""
        lanes = np.arange(1, self.span)[:, None]
        return (np.array(nodes, dtype=np.int64) * self.span + lanes).reshape(shape)

    def nodes(self, codes: Codes) -> tuple[Node, ...]:
        """The nodes of one particle, from codes whose first axis runs over the particles."""
        if codes.ndim == 0 or codes.shape[0] != self.width:
            raise Untraceable("a tensor lacks its leading particle dimension")
        nodes, lanes = np.divmod(codes.reshape(self.width, codes.size // self.width), self.span)
        if (nodes != nodes[0]).any() or ((lanes != 0) & (lanes != np.arange(1, self.span)[:, None])).any():
            raise Untraceable(MIXES)
        return tuple(nodes[0].tolist())

    def reduce(self, rule: Callable[..., Node], codes: Codes) -> Codes:
        """Applies `rule` to the nodes along the last axis."""
        shape, arity = codes.shape[:-1], codes.shape[-1]
        if codes.size == 0:
            return np.full(shape, rule() * self.span if arity == 0 else 0, dtype=np.int64)
        nodes, lanes = np.divmod(np.ascontiguousarray(codes).reshape(-1, arity), self.span)
        lane = lanes.max(1)
        if ((lanes != 0) & (lanes != lane[:, None])).any():
            raise Untraceable(MIXES)
        rows = nodes.view(f"V{nodes.itemsize * arity}").ravel()
        _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
        # Nodes are made in tensor order, so that the graph does not depend on how node numbers sort.
        order = np.argsort(first)
        results = np.empty(len(first), dtype=np.int64)
        results[order] = [rule(*row) for row in nodes[first[order]].tolist()]
        return (results[inverse] * self.span + lane).reshape(shape)

    def map(self, rule: Callable[..., Node], *operands: Codes) -> Codes:
        return self.reduce(rule, np.stack(np.broadcast_arrays(*operands), -1))

    def is_constant(self, tensor: Tensor) -> bool:
        if not self.has(tensor):
            return True
        return all(
            node in self.graph.constants for node in np.unique(self.read(tensor) // self.span).tolist()
        )

    def per_particle(self, tensor: Tensor) -> bool:
        return (
            self.has(tensor) and bool((self.read(tensor) % self.span).any()) and not self.is_constant(tensor)
        )

    def inspect(self, tensor: Tensor) -> None:
        """Python is about to see these numbers, so what follows may hold for them alone."""
        if self.per_particle(tensor):
            raise Untraceable("Python code reads or branches on sampled values")
        self.read_data += not self.is_constant(tensor)
