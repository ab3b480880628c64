"""Blocked Gibbs sampling of a whole record.

The engine's analysis splits the Gaussian sites into groups, each of which is linear given all other sites.
For sources that pass through a channel those are the two Rao-Blackwellisations: the coefficients given the
sources, and the sources given the coefficients. A sweep draws each group exactly, and then updates the
remaining sites, such as variances, by Metropolis-Hastings.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ppl_bss._memory import memory_limit
from ppl_bss.inference.core.arguments import Arguments, as_tensor
from ppl_bss.inference.core.origin import Origin
from ppl_bss.inference.core.seeding import global_seed
from ppl_bss.inference.core.settings import check_count
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.runtime.divergence import LostTrack
from ppl_bss.inference.smc import SMC
from ppl_bss.inference.smoothing.convergence import complaint
from ppl_bss.inference.smoothing.initialisation import begin
from ppl_bss.inference.smoothing.metropolis import updates_for
from ppl_bss.inference.smoothing.refined import Refined, RunningMoments
from ppl_bss.inference.smoothing.smoother import Smoother
from ppl_bss.inference.smoothing.trajectories import Trajectories


def refine(
    model: Any,
    y: Any,
    *covariates: Any,
    start: Posterior | Mapping[str, Any] | None = None,
    sweeps: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    draws: int = 100,
    batch: int | None = None,
    seed: int | None = None,
    backend: str = "auto",
    init_args: Sequence[Any] = (),
    max_plate_nesting: int = 0,
    progress: Callable[[int], Any] | None = None,
) -> Refined:
    """Draws every site of `model` given all of `y`. The arguments that `SMC` also has mean the same.

    Args:
        start: a filter's posterior, whose means are used, or values by site. The chains explore the mode
            that they start in. Sites that it lacks start from their priors.
        sweeps: all the sweeps of each chain, with the warm-up.
        warmup: the first sweeps, which tune the proposals and are not kept; by default a quarter.
        chains: up to four cost the same as one.
        draws: the most paths kept from each chain. Means and variances use every sweep.
        progress: called with 1 after each sweep.

    Returns:
        The moments and draws of every site. If the kept draws show that the chains have not converged, a
        warning says so.

    Raises:
        ValueError: if the model does not compute the same in every step, a site cannot be updated, `start`
            does not fit, or the paths need too much memory.
        LostTrack: if a chain is still impossible after the warm-up.
    """
    check_count("sweeps", sweeps, 1)
    warmup = sweeps // 4 if warmup is None else warmup
    check_count("warmup", warmup, 0)
    if warmup >= sweeps:
        raise ValueError(f"sweeps includes the warm-up, so it must exceed warmup={warmup}; got {sweeps}.")
    seed = global_seed() if seed is None else seed
    settings = SMC(
        model,
        None,
        16,
        max_plate_nesting,
        chains=chains,
        batch=batch,
        seed=seed,
        backend=backend,
        draws=draws,
    )._settings
    series = Arguments.of_series([y, *covariates], batch)
    if not series.steps:
        raise ValueError("There are no observations: y is empty.")
    paths = Trajectories(model, settings, seed, (Arguments.of_call(init_args, {}, batch), series))
    kept = set(np.linspace(sweeps - 1, warmup, min(draws, sweeps - warmup)).round().astype(int).tolist())
    gibbs, report = Gibbs(paths, start, len(kept)), Report(paths)
    tallies = {
        site.name: RunningMoments(site, phase.values[site.name], settings, len(kept))
        for phase in (paths.init, paths.step)
        for site in phase.trace.sites
        if site.role != "observed"
    }

    with np.errstate(all="ignore"):
        for sweep in range(sweeps):
            gibbs.sweep(tuning=sweep < warmup)
            if sweep in (warmup, sweeps - 1):
                report.check(sweep)
            elif sweep > warmup and report.needed:
                report.run()
            for tally in tallies.values() if sweep >= warmup else ():
                tally.add(sweep in kept)
            if progress:
                progress(1)
    shares = {name: share for update in gibbs.updates for name, share in update.acceptance().items()}
    refined = Refined(
        seed,
        [sorted(group) for group in gibbs.groups],
        {name: float(share[: settings.filters].mean()) for name, share in shares.items()},
        {name: tally.summary() for name, tally in tallies.items()},
        Origin(model),
        as_tensor(y),
        set(tallies) - set(paths.step.values),
        batch,
    )
    if message := complaint(refined._mixing):
        warnings.warn(message, stacklevel=2)
    return refined


class Gibbs:
    """The sweeps over `paths`, from `start`. `draws` is how many copies of them must also fit in memory."""

    def __init__(self, paths: Trajectories, start: Posterior | Mapping[str, Any] | None, draws: int) -> None:
        self.groups, self._sweeps = list(paths.linear_groups()), 0
        smoothers = [Smoother(paths, group) for group in self.groups]
        _check_memory(paths, smoothers, draws)
        given = begin(paths, start)
        # Draw first what the start says least about, before it can spoil the rest.
        self._smoothers = sorted(smoothers, key=lambda each: any(name in given for _, name in each.sites))
        latent = {
            (phase.trace.phase, site.name) for phase in (paths.init, paths.step) for site in phase.latent
        }
        self.updates = updates_for(paths, latent.difference(*(smoother.sites for smoother in smoothers)))

    def sweep(self, *, tuning: bool, relaxation: float = 0.0) -> None:
        for smoother in self._smoothers:
            smoother(relaxation)
        for update in self.updates:
            update(1 / np.sqrt(1 + self._sweeps / 10) if tuning else 0.0)
        self._sweeps += 1


class Report:
    """Fills in the deterministic sites, and each site's log density at each step."""

    def __init__(self, paths: Trajectories) -> None:
        self._scans, self._densities = [], []
        self.needed = any(len(phase.values) > len(phase.latent) for phase in (paths.init, paths.step))
        state = paths.table(paths.known[1].after.zero_row)
        for view in paths.known:
            phase, scan = view.phase, paths.scan(view.phase)
            replay, stepper = view.replay(scan, state), view.stepper(scan.graph)
            stepper.scored = paths.names
            terms = stepper.visit(replay, view.slot(scan))
            self._densities.append((list(terms), paths.table(len(terms), phase)))
            scan.write(self._densities[-1][1], list(terms.values()))
            for site in phase.trace.sites:
                if site.role == "deterministic":
                    scan.write(phase.values[site.name], replay.known(site.values))
            view.hand_on(scan, replay, state)
            self._scans.append(scan)

    def run(self) -> None:
        for scan in self._scans:
            scan.run()

    def check(self, sweep: int) -> None:
        self.run()
        for names, table in self._densities:
            for step, column, _ in np.argwhere(~np.isfinite(table.values))[:1].tolist():
                place, number = (f"at step {step}", step) if table.varies else ("in init", None)
                raise LostTrack(
                    f"After {sweep + 1} sweeps a chain is still impossible, or not finite, at site "
                    f"{names[column]!r} {place}. Check the data there, or start from a filter's posterior.",
                    number,
                    names[column],
                )


def _check_memory(paths: Trajectories, smoothers: list[Smoother], draws: int) -> None:
    """Tables are not touched until they are used, so there is still time to refuse."""
    values = sum(table.memory.nbytes for table in paths.step.values.values())
    needed = values * (draws + 8) + sum(smoother.state.memory.nbytes for smoother in smoothers)
    if needed > (available := memory_limit()):
        raise ValueError(
            f"refine needs about {needed / 1e9:.1f} GB for this record, and there are {available / 1e9:.1f}. "
            "Keep fewer draws, or refine a shorter stretch."
        )
