"""An exact joint draw of a group of linear-Gaussian sites along the whole record, given all other sites.

Every noise in the model is given a random mean, drawn from its own law. The posterior mean of the perturbed
model is then a draw from the posterior of the real one (Durbin and Koopman, 2002). That mean comes
from a Kalman filter and one backward pass of the gradient of the later log likelihood, as in Bryson and
Frazier's smoother. No covariance is inverted, so lag windows and noiseless transitions need no special care.
"""

from collections.abc import Collection, Iterator
from itertools import count

from ppl_bss.inference.backends.scan import Scan
from ppl_bss.inference.backends.table import ROUNDING, StepTable
from ppl_bss.inference.graph import ONE, ZERO, Node
from ppl_bss.inference.planning.gaussian import AffineForm, GaussianBelief, Value, as_form, combine
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.smoothing.trajectories import Trajectories, View


class _Perturbed(GaussianBelief):
    folds = False

    def __init__(self, belief: GaussianBelief, supply: Iterator[Node]) -> None:
        super().__init__(belief.graph, belief._prior, ROUNDING)
        self._supply, self.perturbations = supply, list[Node]()

    def noise(self, variance: Node) -> AffineForm:
        form = super().noise(variance)
        self.perturbations.append(next(self._supply))
        form.offset = self.graph.mul(self.graph.apply("sqrt", variance), self.perturbations[-1])
        return form

    def gradient(self, later: AffineForm) -> AffineForm:
        """Adds this step's observations to the gradient of the log likelihood in each variable's mean."""
        graph, gains, weights = self.graph, self._gains(later), list[tuple[Node, AffineForm]]()
        for index, update in reversed(list(enumerate(self._updates))):
            through = ((weight, self._gains(form, index + 1)[index]) for weight, form in weights)
            explained = graph.dot([(ONE, gains[index]), *through])
            weights.append(
                (graph.dot([(ONE, update.pull), (update.minus_precision, explained)]), update.form)
            )
        return as_form(combine(graph, [(ONE, later), *weights]))

    def smoothed(self, value: Value, gradient: AffineForm) -> Node:
        form = as_form(value)
        return self.graph.dot([(ONE, form.offset), *self._prior_terms(form, gradient)])


class Smoother:
    """Calling it redraws the `sites`, which holds each one's phase and name."""

    def __init__(self, paths: Trajectories, names: Collection[str]) -> None:
        views = paths.views(paths.names - set(names))
        layout = views[1].after
        self.sites = {
            (view.phase.trace.phase, site.name)
            for view in views
            for site in view.phase.latent
            if view.analysis.fates[site.name].integrated
        }
        self._gaussian = sorted(layout.gaussian_rows)
        self.state = StepTable(layout.zero_row, paths.lanes, paths.length, 1)
        self._gradient, self._spread = paths.table(len(self._gaussian)), paths.table(1)
        phases = {view.phase.trace.phase: view.phase for view in views}
        self._values = [phases[phase].values[name].values for phase, name in self.sites]
        (init, init_back), (step, step_back) = (self._passes(paths, view) for view in views)
        self._scans = [init, step, step_back, init_back]

    def __call__(self, relaxation: float = 0.0) -> None:
        """With a `relaxation` r in (0, 1), each value overshoots its mean by r times its distance from it.

        That leaves the law as it is, and carries a Gibbs sampler along ridges (Adler, Phys. Rev. D 23, 1981).
        """
        earlier = [values.copy() for values in self._values] if relaxation else []
        self._gradient.memory[:], self._spread.memory[:] = 0, ((1 - relaxation) / (1 + relaxation)) ** 0.5
        for scan in self._scans:
            scan.run()
        for values, before in zip(self._values, earlier, strict=False):
            values += relaxation * (values - before)

    def _passes(self, paths: Trajectories, view: View) -> tuple[Scan, Scan]:
        forward, backward = paths.scan(view.phase), paths.scan(view.phase, backwards=True)
        graph, (spread,) = forward.graph, forward.read(self._spread)
        replay, belief = self._filter(
            forward, view, (graph.mul(spread, graph.noise("normal")) for _ in count())
        )
        view.hand_on(forward, replay, self.state)
        perturbations = StepTable(len(belief.perturbations), paths.lanes, len(view.phase.steps))
        forward.write(perturbations, belief.perturbations)

        replay, belief = self._filter(backward, view, iter(backward.read(perturbations)))
        outgoing = replay.evaluate([view.carry.cells[row].source for row in self._gaussian])
        later = combine(backward.graph, zip(backward.read(self._gradient), outgoing, strict=True))
        gradient = belief.gradient(as_form(later))
        backward.write(self._gradient, [gradient.state.get(row, ZERO) for row in self._gaussian])
        for site in filter(replay.is_integrated, view.phase.latent):
            drawn = [belief.smoothed(value, gradient) for value in replay.evaluate(site.values)]
            backward.write(view.phase.values[site.name], drawn)
        return forward, backward

    def _filter(self, scan: Scan, view: View, supply: Iterator[Node]) -> tuple[Replay, _Perturbed]:
        replay = view.replay(scan, self.state)
        belief = replay.belief = _Perturbed(replay.belief, supply)
        for site in replay.trace.sites:
            if site.role != "latent":
                if site.gaussian and any(map(view.analysis.is_linear, (*site.gaussian.loc, *site.values))):
                    replay.observe(site)
            elif replay.is_integrated(site):
                replay.integrate(site)
            elif replay.is_independent(site):
                replay.assign(site, scan.read(view.phase.values[site.name]))
            else:
                replay.score(site, scan.read(view.phase.values[site.name]))
        return replay, belief
