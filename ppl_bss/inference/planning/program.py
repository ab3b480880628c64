"""The live part of a graph, numbered and ordered for a back end."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

from ppl_bss.inference.graph import Graph, Node

NOISE_KINDS = ("normal", "uniform", "gamma", "supplied")


class Program:
    """Computes `outputs` from inputs in four spaces: `constant`, `state`, `data` and `noise`.

    `inputs` gives each leaf's space and index. Constants are inputs, so models that differ only in their
    numbers have the same `digest` and share compiled code.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Node]) -> None:
        self.graph, self.outputs = graph, list(outputs)
        live = graph.ancestry([0, 1, 2, *outputs])
        self.computed = [node for node in live if graph.args[node]]
        leaves = defaultdict(list)
        for node in live:
            if not graph.args[node]:
                leaves[graph.ops[node]].append(node)
        # In order of use, since the order in which constants were made depends on their values.
        used = dict.fromkeys(
            [0, 1, 2, *(arg for node in self.computed for arg in graph.args[node]), *outputs]
        )
        leaves["constant"] = [node for node in used if node in graph.constants]
        noises = sorted(leaves["noise"], key=lambda node: NOISE_KINDS.index(graph.payloads[node][0]))
        self.constants = [graph.constants[node] for node in leaves["constant"]]
        # For each kind: the gamma shape and, for supplied numbers, the column of each noise row.
        self.noises = {
            kind: [graph.payloads[n][1:] for n in noises if graph.payloads[n][0] == kind]
            for kind in NOISE_KINDS
        }
        self.inputs = {
            node: (space, graph.payloads[node]) for space in ("state", "data") for node in leaves[space]
        }
        for space, nodes in (("constant", leaves["constant"]), ("noise", noises)):
            self.inputs |= {node: (space, index) for index, node in enumerate(nodes)}

    @property
    def num_noises(self) -> int:
        return sum(map(len, self.noises.values()))

    @cached_property
    def calls(self) -> list[str]:
        """The operators in it that only PyTorch can run."""
        return sorted(
            {self.graph.payloads[node].name for node in self.computed if self.graph.ops[node] == "call"}
        )

    @cached_property
    def size(self) -> int:
        """Roughly the arithmetic instructions for one particle."""
        return sum(max(len(self.graph.args[node]) // 2, 1) for node in self.computed)

    @cached_property
    def levels(self) -> list[list[Node]]:
        """Lists of nodes, each of which depends only on earlier lists."""
        depth = dict.fromkeys(self.inputs, -1)
        levels: list[list[Node]] = []
        for node in self.computed:
            depth[node] = 1 + max(map(depth.__getitem__, self.graph.args[node]))
            if depth[node] == len(levels):
                levels.append([])
            levels[depth[node]].append(node)
        return levels

    @cached_property
    def digest(self) -> str:
        names: dict[Node, object] = {
            **self.inputs,
            **{node: index for index, node in enumerate(self.computed)},
        }
        body = [
            (self.graph.ops[node], *map(names.__getitem__, self.graph.args[node])) for node in self.computed
        ]
        return hashlib.sha256(repr((body, [names[node] for node in self.outputs])).encode()).hexdigest()
