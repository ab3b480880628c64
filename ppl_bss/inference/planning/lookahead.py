"""A Gaussian approximation to some sampled sites over several steps, given those steps' observations.

Each step is expanded about the mean given the earlier ones, as in an extended Kalman filter, and the
integrated-out values are then integrated out of that linear model. For a model that is linear already, the
approximation is exact. The sites' present values play no part, which makes this an independence proposal.
"""

from collections.abc import Collection, Mapping, Sequence

from ppl_bss.inference.graph import MINUS_ONE, ONE, ZERO, Node
from ppl_bss.inference.planning.expansion import Expansion, slopes_of, unknown, with_slopes
from ppl_bss.inference.planning.gaussian import Value, as_form, combine
from ppl_bss.inference.planning.triangle import Equation, Triangle
from ppl_bss.inference.planning.window import Slot, Stepper
from ppl_bss.inference.tracing.trace import Site

# The weight that holds the unknowns of an empty slot in place.
_PINNED = 1e30


class Lookahead:
    """`triangle` is the law of the sites in `names` over the slots that were added.

    A sampled site that a slot lacks is drawn, and `drawn_density` is the log density of those draws whose
    law is not the model's own. If `banded`, integrated-out values learn nothing along the way, and their
    uncertainty counts as white noise. That is rougher, but its cost is linear in the number of slots.
    """

    def __init__(
        self,
        stepper: Stepper,
        rows: Sequence[Node],
        names: Collection[str],
        slots: Sequence[Slot],
        *,
        banded: bool = False,
    ) -> None:
        self.stepper, self.graph, self.names = stepper, stepper.graph, names
        self.triangle, self.drawn_density = Triangle(stepper.graph), ZERO
        self.slots: list[Slot] = []
        self.unknowns: list[dict[str, range]] = []
        self._rows: list[Value] = list(rows)
        self._points: dict[int, Node] = {}
        self._banded = banded
        for slot in slots:
            self.add(slot)

    def add(self, slot: Slot) -> None:
        graph, expansion = self.graph, self.stepper.expansion(self._rows, slot)
        values = dict(slot.values)
        self.unknowns.append({})
        for site in expansion.trace.sites:
            if site.role != "latent":
                if site.gaussian:
                    expansion.observe(site)
            elif expansion.is_integrated(site):
                expansion.integrate(site)
            elif site.name in self.names:
                self._introduce(expansion, site, slot.filled)
            else:
                values[site.name] = self._keep(expansion, site, values.get(site.name))
        for slopes, innovation, weight in expansion.equations:
            at_points = graph.dot((slope, self._points[index]) for index, slope in slopes.items())
            self.triangle.add(Equation(slopes, graph.add(innovation, at_points), weight))
        self.slots.append(slot._replace(values=values))
        self._recentre(expansion.state_after(self.stepper.layout, learning=not self._banded), slot.filled)

    def _introduce(self, expansion: Expansion, site: Site, filled: Node) -> None:
        graph, first, values = self.graph, len(self._points), []
        for index, (form, least) in enumerate(zip(*expansion.law(site), strict=True), first):
            point = self._points[index] = expansion.belief.mean(form)
            values.append(unknown(index, point))
            expansion.belief.observe(
                as_form(combine(graph, [(ONE, form), (MINUS_ONE, values[-1])])), ZERO, least
            )
            self.triangle.add(
                Equation({index: ONE}, point, graph.where(filled, ZERO, graph.constant(_PINNED)))
            )
        expansion.assign(site, values)
        self.unknowns[-1][site.name] = range(first, len(self._points))

    def _keep(self, expansion: Expansion, site: Site, given: Sequence[Node] | None) -> Sequence[Node]:
        values = expansion.fork(linearising=True).draw(site)[0] if given is None else given
        if site.gaussian and self.stepper.depends(site, self.names):
            density = expansion.score(site, values)
            self.drawn_density = self.graph.add(self.drawn_density, density if given is None else ZERO)
        else:
            expansion.assign(site, values)
        return values

    def _recentre(self, predicted: Sequence[Value], filled: Node) -> None:
        graph, means = self.graph, self.triangle.solve()
        shifts = {index: graph.sub(means[index], point) for index, point in self._points.items()}
        for row, (after, before) in enumerate(zip(predicted, self._rows, strict=True)):
            slopes = slopes_of(after)
            moved = graph.dot([(ONE, as_form(after).offset), *((slopes[k], shifts[k]) for k in slopes)])
            self._rows[row] = with_slopes(graph.where(filled, moved, as_form(before).offset), slopes)
        self._points = means

    def numbers_of(self, slots: Sequence[Slot]) -> dict[int, Node]:
        """Each unknown's value in the first slots."""
        return {
            index: node
            for slot, unknowns in zip(slots, self.unknowns, strict=False)
            for name, indices in unknowns.items()
            for index, node in zip(indices, slot.values[name], strict=True)
        }

    def slot_with(self, position: int, numbers: Mapping[int, Node]) -> Slot:
        slot, unknowns = self.slots[position], self.unknowns[position]
        fresh = {name: [numbers[index] for index in indices] for name, indices in unknowns.items()}
        return slot._replace(values={**slot.values, **fresh})

    def draw(self) -> list[Slot]:
        numbers = self.triangle.solve(random=True)
        return [self.slot_with(position, numbers) for position in range(len(self.slots))]

    def log_density(self, slots: Sequence[Slot]) -> Node:
        """Of the named sites' values in `slots`, which stand for the slots added so far."""
        graph, densities = self.graph, self.triangle.log_densities(self.numbers_of(slots))
        by_slot = (
            graph.where(
                slot.filled, graph.add(*(densities[k] for run in unknowns.values() for k in run)), ZERO
            )
            for slot, unknowns in zip(slots, self.unknowns, strict=True)
        )
        return graph.add(*by_slot)
