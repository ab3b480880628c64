"""Plans a large, dense Kalman filter as a few matrix operations, in place of millions of scalar ones.

The integrated-out values are one Gaussian vector z. Each integrated-out site appends F z + b + noise to it,
each observation conditions it on H z + b + noise = 0, and entries are dropped once nothing reads them. The
scalar program still does all else, and supplies whatever entries of these matrices are not constant.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_bss.inference.core.layout import ParticleLayout
from ppl_bss.inference.graph import ONE, ZERO, Node
from ppl_bss.inference.planning.blocks import lay_out
from ppl_bss.inference.planning.carry import Carry
from ppl_bss.inference.planning.fates import Analysis
from ppl_bss.inference.planning.gaussian import AffineForm, Value, as_form
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.tracing.trace import Site

# Under this size scalar code is faster and compiles in seconds. It also stays faster for sparse matrices.
_SMALLEST_DENSE = 36
Indices = NDArray[np.int64]


class Coefficients(NamedTuple):
    """A matrix: `constant`, but at the flat `places`, which take the step's varying numbers `sources`."""

    constant: NDArray[np.float64]
    places: Indices
    sources: Indices


class Stage(NamedTuple):
    """`slopes` z + `offset` + `factor` noise, which is observed to be zero if `present` is given.

    Otherwise it is appended to the `kept` entries of z. With no `slopes`, the stage only keeps entries.
    """

    slopes: Coefficients | None
    offset: Coefficients
    factor: Coefficients
    present: Coefficients | None
    kept: Indices


@dataclass(eq=False)
class DenseStep:
    """The program outputs the rows, then `num_varying` numbers, then the weight. Gaussian rows are zero."""

    stages: list[Stage]
    num_varying: int
    means_before: Indices
    covariances_before: Indices  # square
    means_after: Indices
    covariances_after: Indices  # (3, stored): each one's row, and its place in the matrix
    likelihood_row: int | None


def suits_matrices(analysis: Analysis, carry: Carry, before: ParticleLayout) -> bool:
    """Whether the step's filter is large and dense, and no sampled site hangs on it."""
    if len(carry.cells) < _SMALLEST_DENSE:
        return False
    after = lay_out(analysis, before, carry)
    size = max((sum(row in after.origins for row in block) for block in after.blocks), default=0)
    if size < _SMALLEST_DENSE:
        return False
    graph, is_linear = analysis.trace.graph, analysis.is_linear
    if any(row in before.gaussian_rows and not is_linear(leaf) for leaf, row in carry.incoming.items()):
        return False
    moving, seen = [cell.source for cell in carry.cells], list[Node]()
    for site in analysis.trace.sites:
        if site.gaussian and site.role == "observed":
            seen += site.gaussian.loc
            if any(map(is_linear, site.values)):
                return False
        elif site.gaussian and analysis.fates[site.name].integrated:
            moving += site.gaussian.loc
        elif site.gaussian and any(map(is_linear, site.gaussian.loc)):
            return False

    def products(sinks: list[Node]) -> int:
        return sum(len(graph.args[node]) // 2 for node in graph.ancestry(sinks) if is_linear(node))

    return products(moving) >= size**2 / 4 or (
        products(seen) >= size**2 / 2 and len(after.gaussian_rows) < 2 * size
    )


class _Equations(NamedTuple):
    forms: list[AffineForm]
    factor: list[list[tuple[int, Node]]]
    present: list[Node] | None
    variables: list[int]


class DenseReplay(Replay):
    """Gives each integrated-out value a variable of its own, and writes down the equations between them.

    The Gaussian rows must be given as ZERO, so that a form's offset leaves out the incoming means.
    """

    equations: tuple[_Equations, ...] = ()

    def integrate(self, site: Site) -> list[AffineForm]:
        assert site.gaussian
        first = -1 - sum(len(each.variables) for each in self.equations)
        variables = list(range(first, first - len(site.values), -1))
        self.equations += (
            _Equations(
                list(map(as_form, self.evaluate(site.gaussian.loc))), self._factor(site), None, variables
            ),
        )
        forms = [AffineForm(ZERO, {variable: ONE}) for variable in variables]
        self.assign(site, forms)
        return forms

    def observe(self, site: Site) -> Node:
        if self.is_independent(site):
            return super().observe(site)
        assert site.gaussian
        forms = [
            AffineForm(self.graph.sub(form.offset, value), form.state)
            for form, value in zip(
                map(as_form, self.evaluate(site.gaussian.loc)), self.known(site.values), strict=True
            )
        ]
        self.equations += (_Equations(forms, self._factor(site), self.known(site.gaussian.present), []),)
        return ZERO

    def finish(
        self,
        before: ParticleLayout,
        after: ParticleLayout,
        further: Sequence[Node],
        likelihood_row: int | None,
    ) -> tuple[list[Node], DenseStep]:
        """The program's outputs but for the weight, and what the matrices must do with them."""
        values = self.evaluate([cell.source for cell in self._carry.cells])
        incoming, outgoing = sorted(before.gaussian_rows), sorted(after.gaussian_rows)
        last = _Equations([as_form(values[row]) for row in outgoing], [], None, [])
        varying: dict[Node, int] = {}
        stages = self._stages([*self.equations, last], incoming, varying)
        places = {row: place for place, row in enumerate(outgoing)}
        stored = [
            (row, places[first], places[second]) for (first, second), row in after.covariance_rows.items()
        ]
        step = DenseStep(
            stages,
            len(varying),
            np.array(incoming, np.int64),
            np.array([[before.covariance_row(i, j) for j in incoming] for i in incoming], np.int64).reshape(
                len(incoming), len(incoming)
            ),
            np.array(outgoing, np.int64),
            np.array(stored, np.int64).T,
            likelihood_row,
        )
        rows = [ZERO if row in places else _number(value) for row, value in enumerate(values)]
        return [*rows, *further, *[ZERO] * (len(stored) + 1), *varying], step

    def _stages(self, equations: list[_Equations], live: list[int], varying: dict[Node, int]) -> list[Stage]:
        stages = []
        for index, (forms, factor, present, variables) in enumerate(equations):
            columns = {variable: column for column, variable in enumerate(live)}
            slopes = [
                (row, columns[key], node)
                for row, form in enumerate(forms)
                for key, node in form.state.items()
            ]
            later = {key for each in equations[index + 1 :] for form in each.forms for key in form.state}
            kept = [
                column for column, variable in enumerate(live) if present is not None or variable in later
            ]
            copied = [(row, self.graph.constants.get(node)) for row, _, node in slopes]
            selects = (
                not factor
                and copied == [(row, 1) for row in range(len(forms))]
                and not any(form.offset for form in forms)
            )
            entries = [(row, column, node) for row, items in enumerate(factor) for column, node in items]
            size = len(forms)
            stages.append(
                Stage(
                    None if selects else self._matrix((size, len(live)), slopes, varying),
                    self._matrix(
                        (size, 1), [(row, 0, form.offset) for row, form in enumerate(forms)], varying
                    ),
                    self._matrix((size, 1), [(row, 0, node) for row, _, node in entries], varying)
                    if all(row == column for row, column, _ in entries)
                    else self._matrix((size, size), entries, varying),
                    None
                    if present is None
                    else self._matrix(
                        (size, 1), [(row, 0, node) for row, node in enumerate(present)], varying
                    ),
                    np.array([column for _, column, _ in slopes] if selects else kept, np.int64),
                )
            )
            live = [*(live[column] for column in kept), *variables]
        return stages

    def _matrix(
        self, shape: tuple[int, int], entries: Collection[tuple[int, int, Node]], varying: dict[Node, int]
    ) -> Coefficients:
        constant, places, sources = np.zeros(shape), [], []
        for row, column, node in sorted(entries):
            if node in self.graph.constants:
                constant[row, column] = self.graph.constants[node]
            else:
                places.append(row * shape[1] + column)
                sources.append(varying.setdefault(node, len(varying)))
        return Coefficients(constant, np.array(places, np.int64), np.array(sources, np.int64))


def _number(value: Value) -> Node:
    assert not isinstance(value, AffineForm), "an integrated-out value is needed as a number"
    return value
