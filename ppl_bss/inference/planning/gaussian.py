"""Kalman algebra on graph nodes.

Every integrated-out quantity in a step is an affine `AffineForm` of the incoming Gaussian state and of the
step's independent noises. Conditioning on scalars c_1, c_2, ... in turn gives, for any forms f and g,

    t_j(f)    = cov_0(f, c_j) - sum_{i<j} t_i(f) t_i(c_j) / s_i        s_j = t_j(c_j)
    mean(f)   = mean_0(f) + sum_j t_j(f) e_j / s_j                     e_j = the innovation of c_j
    cov(f, g) = cov_0(f, g) - sum_j t_j(f) t_j(g) / s_j

which is the Kalman filter with sequential scalar updates (Anderson and Moore, Optimal Filtering, 1979).
Prediction and update are one expression, so each stored covariance is read and written once a step, no
matrix is inverted, and a term that is structurally zero is never computed.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from ppl_bss.inference.graph import MINUS_ONE, ONE, ZERO, Graph, Node, Product


@dataclass(eq=False, slots=True)
class AffineForm:
    """`offset + sum(state[row] * z[row]) + sum(noise[k] * e[k])`, where z and e have prior mean zero."""

    offset: Node
    state: dict[Any, Node] = field(default_factory=dict)
    noise: dict[int, Node] = field(default_factory=dict)


Value = Node | AffineForm


def as_form(value: Value) -> AffineForm:
    return value if isinstance(value, AffineForm) else AffineForm(value)


def combine(graph: Graph, products: Iterable[tuple[Node, Value]]) -> Value:
    """The sum of known weights times values."""
    products = list(products)
    offset = graph.dot(
        (weight, value.offset if isinstance(value, AffineForm) else value) for weight, value in products
    )
    state: dict[int, list[Product]] = defaultdict(list)
    noise: dict[int, list[Product]] = defaultdict(list)
    for weight, value in products:
        if isinstance(value, AffineForm) and weight != ZERO:
            for terms, coefficients in ((state, value.state), (noise, value.noise)):
                for variable, coefficient in coefficients.items():
                    terms[variable].append((weight, coefficient))
    if not state and not noise:
        return offset
    return AffineForm(
        offset, *({variable: graph.dot(terms[variable]) for variable in terms} for terms in (state, noise))
    )


def choose(graph: Graph, condition: Node, chosen: Value, otherwise: Value) -> Value:
    if not isinstance(chosen, AffineForm) and not isinstance(otherwise, AffineForm):
        return graph.where(condition, chosen, otherwise)
    first, second = as_form(chosen), as_form(otherwise)

    def merged(left: dict[int, Node], right: dict[int, Node]) -> dict[int, Node]:
        return {
            key: graph.where(condition, left.get(key, ZERO), right.get(key, ZERO)) for key in left | right
        }

    offset = graph.where(condition, first.offset, second.offset)
    return AffineForm(offset, merged(first.state, second.state), merged(first.noise, second.noise))


# Fewer updates than this cost less than the covariances between their variables.
_FEWEST_FOLDED = 6


class _Update(NamedTuple):
    form: AffineForm
    minus_precision: Node  # -1 / s_j
    pull: Node  # e_j / s_j


class GaussianBelief:
    """A Gaussian over forms. `prior(row, other)` is the incoming covariance; `rounding` is epsilon."""

    # A subclass that reads the whole list of updates must turn this off.
    folds = True

    def __init__(self, graph: Graph, prior: Callable[[int, int], Node], rounding: float) -> None:
        self.graph, self._prior = graph, prior
        # A downdate can lose a few units in the last place of the variance that it starts from. Adding
        # that much keeps a covariance matrix positive definite, however ill-conditioned it becomes.
        self._safety = ONE if graph.extended else graph.constant(1 + 4 * rounding)
        self._folded: _Folded | None = None
        self._noise_variances: list[Node] = []
        self._updates: list[_Update] = []
        self._columns: dict[tuple[AffineForm, int], Node] = {}
        self._known_gains: dict[AffineForm, list[Node]] = {}

    def fork(self) -> Self:
        """A copy whose further updates leave this belief as it is."""
        other = copy(self)
        other._updates, other._known_gains = list(self._updates), {}
        return other

    def noise(self, variance: Node) -> AffineForm:
        self._noise_variances.append(
            self.graph.node("extended", (variance,)) if self.graph.extended else variance
        )
        return AffineForm(ZERO, {}, {len(self._noise_variances) - 1: ONE})

    def mean(self, value: Value) -> Node:
        if not isinstance(value, AffineForm):
            return value
        pulls = (update.pull for update in self._updates)
        shifts = self._folded.shifts(value) if self._folded else ()
        return self.graph.dot([(ONE, value.offset), *shifts, *zip(pulls, self._gains(value), strict=True)])

    def covariance(self, first: Value, second: Value) -> Node:
        if not isinstance(first, AffineForm) or not isinstance(second, AffineForm):
            return ZERO
        return self.graph.dot(
            [*self._prior_terms(first, second), *self._downdates(self._gains(first), second)]
        )

    def variance(self, value: Value) -> Node:
        if not isinstance(value, AffineForm):
            return ZERO
        prior, downdates = (
            self.graph.dot(self._prior_terms(value, value)),
            self._downdates(self._gains(value), value),
        )
        return self.graph.dot([(self._safety, prior), *downdates]) if downdates else prior

    def observe(self, form: AffineForm, value: Node, least_variance: Node, present: Node = ONE) -> Node:
        """Conditions on `form == value` unless `present` is zero, and returns the value's log density."""
        graph = self.graph
        self._fold_before(form)
        variance = self._floored_variance(form, least_variance)
        innovation = graph.where(present, graph.sub(value, self.mean(form)), ZERO)
        precision = graph.where(present, graph.apply("div", ONE, variance), ZERO)
        pull = self._update(form, precision, innovation)
        return graph.where(present, self._log_density(variance, innovation, pull), ZERO)

    def draw(self, form: AffineForm, least_variance: Node = ZERO) -> tuple[Node, Node]:
        """Draws the form's value and conditions on it. Returns the value and its log density."""
        graph = self.graph
        mean, variance, noise = (
            self.mean(form),
            self._floored_variance(form, least_variance),
            graph.noise("normal"),
        )
        innovation = graph.mul(graph.apply("sqrt", variance), noise)
        precision = graph.where(graph.apply("lt", ZERO, variance), graph.apply("div", ONE, variance), ZERO)
        self._update(form, precision, innovation)
        return graph.add(mean, innovation), self._log_density(variance, noise, noise)

    def _fold_before(self, form: AffineForm) -> None:
        """An update costs the square of the earlier ones that bear on it. Once they outnumber its variables,
        their result becomes the prior, so that independent sensors cost in proportion to their number."""
        most = max(len(form.state) + len(form.noise), _FEWEST_FOLDED)
        if (
            self.folds
            and len(self._updates) >= most
            and sum(gain != ZERO for gain in self._gains(form)) >= most
        ):
            self._folded = _Folded(copy(self))
            self._prior, self._updates, self._columns, self._known_gains = self._folded.covariance, [], {}, {}

    def _floored_variance(self, form: AffineForm, least: Node) -> Node:
        variance = self.variance(form)
        return variance if variance == least else self.graph.apply("maximum", variance, least)

    def _log_density(self, variance: Node, innovation: Node, pull: Node) -> Node:
        graph, minus_half = self.graph, self.graph.constant(-0.5)
        terms = (
            graph.mul(innovation, pull),
            graph.apply("log", variance),
            graph.constant(math.log(2 * math.pi)),
        )
        return graph.dot((minus_half, term) for term in terms)

    def _update(self, form: AffineForm, precision: Node, innovation: Node) -> Node:
        pull = self.graph.mul(innovation, precision)
        self._updates.append(_Update(form, self.graph.mul(MINUS_ONE, precision), pull))
        return pull

    def _gains(self, form: AffineForm, count: int | None = None) -> list[Node]:
        """t_j(form) for the first `count` updates at least; all of them by default."""
        gains = self._known_gains.setdefault(form, [])
        for update in self._updates[len(gains) : count]:
            gains.append(
                self.graph.dot([*self._prior_terms(form, update.form), *self._downdates(gains, update.form)])
            )
        return gains

    def _downdates(self, gains: list[Node], other: AffineForm) -> list[Product]:
        return [
            (self.graph.mul(other_gain, update.minus_precision), gain)
            for gain, other_gain, update in zip(
                gains, self._gains(other, len(gains)), self._updates, strict=False
            )
            if gain != ZERO and other_gain != ZERO
        ]

    def _prior_terms(self, first: AffineForm, second: AffineForm) -> list[Product]:
        graph = self.graph
        if self._folded:
            first, second = self._folded.restated(first), self._folded.restated(second)
        if len(first.state) > len(second.state):
            first, second = second, first
        if len(second.state) > 1 or graph.extended:
            terms = [(weight, self._column(second, row)) for row, weight in first.state.items()]
        else:
            terms = [
                (graph.mul(weight, other_weight), self._prior(row, other))
                for row, weight in first.state.items()
                for other, other_weight in second.state.items()
            ]
        for key, weight in first.noise.items():
            if key in second.noise:
                terms.append((graph.mul(weight, self._noise_variances[key]), second.noise[key]))
        return terms

    def _column(self, form: AffineForm, row: int) -> Node:
        if (form, row) not in self._columns:
            terms = ((weight, self._prior(row, other)) for other, weight in form.state.items())
            self._columns[form, row] = self.graph.dot(terms)
        return self._columns[form, row]


class _Folded:
    """A belief after some updates, as the prior of later ones. Each entry is worked out when first needed.

    The noises that the updates involved are no longer independent, so they join the state, as ("noise", k).
    """

    def __init__(self, belief: GaussianBelief) -> None:
        self._belief, self._earlier = belief, belief._folded
        self._noises = {key for update in belief._updates for key in update.form.noise}
        self._noises |= self._earlier._noises if self._earlier else set()
        self._entries: dict[frozenset[Any], Node] = {}
        self._means: dict[Any, Node] = {}
        self._units: dict[Any, AffineForm] = {}
        self._restated: dict[AffineForm, AffineForm] = {}

    def restated(self, form: AffineForm) -> AffineForm:
        if form not in self._restated:
            joined = {("noise", key): weight for key, weight in form.noise.items() if key in self._noises}
            apart = {key: weight for key, weight in form.noise.items() if key not in self._noises}
            self._restated[form] = AffineForm(form.offset, form.state | joined, apart)
        return self._restated[form]

    def shifts(self, form: AffineForm) -> list[Product]:
        """What the updates add to the form's mean."""
        for key in (state := self.restated(form).state):
            for layer in self._lacking(lambda layer, key=key: key in layer._means):  # type: ignore[misc]
                layer._means[key] = layer._belief.mean(layer._unit(key))
        return [(weight, self._means[key]) for key, weight in state.items()]

    def covariance(self, first: Any, second: Any) -> Node:
        pair = frozenset((first, second))
        for layer in self._lacking(lambda layer: pair in layer._entries):
            belief, one, other = layer._belief, layer._unit(first), layer._unit(second)
            layer._entries[pair] = belief.variance(one) if first == second else belief.covariance(one, other)
        return self._entries[pair]

    def _lacking(self, has: Callable[["_Folded"], bool]) -> list["_Folded"]:
        """This and the earlier foldings that lack an entry, oldest first, which spares a deep recursion."""
        layers: list[_Folded] = []
        layer: _Folded | None = self
        while layer and not has(layer):
            layers, layer = [layer, *layers], layer._earlier
        return layers

    def _unit(self, key: Any) -> AffineForm:
        if key not in self._units:
            is_noise = isinstance(key, tuple)
            self._units[key] = (
                AffineForm(ZERO, {}, {key[1]: ONE}) if is_noise else AffineForm(ZERO, {key: ONE})
            )
        return self._units[key]
