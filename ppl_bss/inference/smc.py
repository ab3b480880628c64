"""Sequential Monte Carlo on a Pyro state-space model, with its linear-Gaussian part integrated out.

>>> import pyro, pyro.distributions as dist, torch
>>> class LocalLevel:
...     def init(self, state):
...         state["x"] = pyro.sample("x0", dist.Normal(0.0, 1.0))
...     def step(self, state, y=None):
...         state["x"] = pyro.sample("x", dist.Normal(state["x"], 1.0))
...         pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)
>>> SMC(LocalLevel(), num_particles=1, backend="torch").run(torch.tensor([3.0])).mean("x").round(decimals=8)
tensor([2.], dtype=torch.float64)
"""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.smcfilter import SMCState
from torch import Tensor

from ppl_bss.inference.core.arguments import Arguments, as_tensor
from ppl_bss.inference.core.seeding import global_seed
from ppl_bss.inference.core.settings import Settings, as_names, check_count
from ppl_bss.inference.gradients.likelihood import Likelihood
from ppl_bss.inference.planning.move import Move, as_moves
from ppl_bss.inference.planning.proposal import DerivedGuide
from ppl_bss.inference.planning.variances import MapVariances
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.runtime.collapse import warn_of_collapse
from ppl_bss.inference.runtime.explanation import Explanation, explain
from ppl_bss.inference.runtime.filtering import Filtering
from ppl_bss.inference.runtime.forecasting import Ahead, Forecaster
from ppl_bss.inference.runtime.live_state import LiveState
from ppl_bss.inference.runtime.planner import Planner
from ppl_bss.inference.runtime.probing import probe
from ppl_bss.inference.runtime.reporter import Thinning
from ppl_bss.inference.runtime.state import model_state

Progress = Callable[[int], Any]
_NOT_STARTED = "The filter has not started: call init() first."


class _Adjustable:
    """An attribute that the planner holds, so that setting it takes effect."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, smc: Any, owner: type | None = None) -> Any:
        if smc is None:
            return self
        return getattr(smc._planner if self.name in ("model", "guide") else smc._settings, self.name)

    def __set__(self, smc: Any, value: Any) -> None:
        smc._adjust(self.name, value)


class SMC:
    """A particle filter for the models and guides of `pyro.infer.SMCFilter`.

    Args:
        model: an object with `init(state, ...)` and `step(state, ...)`.
        guide: None to draw from the prior, a Pyro guide with the same two methods, or a derived guide
            such as `KalmanGuide()`.
        num_particles: in each filter. One is enough if every site is integrated out.
        max_plate_nesting: the most `pyro.plate` contexts that the model nests.
        lag: how many later observations each estimate waits for: one number, or one for each named site.
        chains: independent runs on the same data.
        batch: independent filters on different data. Every tensor argument then has this many rows,
            or is one number.
        seed: makes the run repeatable, and leaves every global generator alone. Without one, each `init`
            draws a seed from PyTorch's generator, and so follows `pyro.set_rng_seed`.
        device: where the particles are held; the CPU by default.
        dtype: their precision, `torch.float64` by default or `torch.float32`.
        backend: `"torch"`, `"fused"` (native code, CPU and float64), or `"auto"` for fused where possible.
        resampling: `"systematic"`, `"stratified"`, `"residual"` or `"multinomial"`.
        ess_threshold: resample when the effective share of particles is under this; 0 never, 1 always.
        sample: sites for the particles to carry, though they could be integrated out.
        integrate: sites to integrate out in preference to those that they multiply.
        moments: the sites whose mean and variance are kept at every step; all by default.
        draws: unweighted draws of each site in each chain, at each kept step.
        draw_steps: the most steps at which `run` keeps draws, evenly spaced and ending at the last.
        predictions: also keep one-step forecasts, and a replicate of each Gaussian observation.
        moves: Markov moves to run after each resampling, in order, such as `SweepMove()`.
        variances: `MapVariances(sites)` plugs in running estimates of those sites' variances.
        check_track: raise `LostTrack` when a filter's values run away or overflow, and warn when the
            particles of a static site collapse.

    Raises:
        TypeError: if the model, the guide, a move or `variances` is of the wrong kind.
        ValueError: if an option is out of range. The names of sites are checked at the first step.
    """

    def __init__(
        self,
        model: Any,
        guide: Any = None,
        num_particles: int = 100,
        max_plate_nesting: int = 0,
        *,
        lag: int | Mapping[str, int] = 0,
        chains: int = 1,
        batch: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        backend: str = "auto",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        sample: str | Collection[str] = (),
        integrate: str | Collection[str] = (),
        moments: str | Collection[str] | None = None,
        draws: int = 100,
        draw_steps: int = 200,
        predictions: bool = False,
        moves: Move | Sequence[Move] = (),
        variances: MapVariances | None = None,
        check_track: bool = True,
    ) -> None:
        moves = as_moves(moves)
        if not isinstance(variances, MapVariances | None):
            raise TypeError(f"variances must be MapVariances(sites) or None; got {variances!r}.")
        _check_parts(model, guide)
        self._seed: int | None = None
        self.seed = seed
        self._default_precision = dtype is None
        settings = Settings(
            num_particles=num_particles,
            max_plate_nesting=max_plate_nesting,
            lag=lag,
            chains=chains,
            batch=batch,
            device=torch.device(device or "cpu"),
            dtype=dtype or torch.float64,
            backend=backend,
            resampling=resampling,
            ess_threshold=ess_threshold,
            sample=as_names(sample),
            integrate=as_names(integrate),
            moments=None if moments is None else as_names(moments),
            draws=draws,
            draw_steps=draw_steps,
            predictions=predictions,
            moves=moves,
            variances=variances,
            check_track=check_track,
            scores_priors=bool(moves),
        )
        self._plan_for(model, guide, settings)
        self._current: Filtering | None = None
        self._state: LiveState | None = None

    # As in `SMCFilter`, these can be read and set. A new number of particles needs a new `init`.
    model, guide = _Adjustable(), _Adjustable()
    num_particles, max_plate_nesting, ess_threshold = _Adjustable(), _Adjustable(), _Adjustable()

    def __getstate__(self) -> dict[str, Any]:
        self._take_back_state()
        return vars(self) | {"_state": None}

    @property
    def seed(self) -> int:
        """The seed of the present run. If none was given, each `init` draws one."""
        if self._seed is None:
            self._seed = global_seed()
        return self._seed

    @seed.setter
    def seed(self, seed: int | None) -> None:
        if seed is not None:
            check_count("seed", seed, 0)
        self._seed, self._seeded = None if seed is None else int(seed), seed is not None

    @property
    def particle_plate(self) -> Any:
        """The plate of the particles, under which `model.step(smc.state)` can be called by hand."""
        return pyro.plate("particles", self.num_particles, dim=-1 - self.max_plate_nesting)

    def run(
        self, y: Any, *covariates: Any, init_args: Sequence[Any] = (), progress: Progress | None = None
    ) -> Posterior:
        """Calls `init(*init_args)`, then `step(y[k], *(c[k] for c in covariates))` for each k.

        Args:
            y: the observations, (steps, [batch], *shape). NaN, or a masked entry, is a missing value.
            covariates: further arguments of `step`, each with time first.
            init_args: the arguments of `init`.
            progress: called with the number of steps just done.

        Returns:
            Every site's estimates at every step. A warning names any static site that has collapsed.

        Raises:
            ValueError: if `y` is empty, or the arguments do not fit each other or the model.
            ParticlesDied: if no particle can explain an observation.
            LostTrack: if the filter's values run away.
        """
        steps = Arguments.of_series([y, *covariates], self._settings.batch).steps
        if not steps:
            raise ValueError("There are no observations: y is empty.")
        every = math.ceil(steps / self._settings.draw_steps) if self._settings.draw_steps else 0
        thinning = Thinning(every, (steps - 1) % max(every, 1))
        self.init(*init_args)
        posterior = Posterior.concatenate(
            [self._feed(y, covariates, thinning, progress), self._filtering.tail(thinning)]
        )
        posterior.origin.inputs, posterior.origin.simulate_prior = (covariates, init_args), _simulate_prior
        if self._settings.check_track:
            warn_of_collapse(self._filtering.particles, self._filtering.fates)
        return posterior

    def init(self, *args: Any, **kwargs: Any) -> None:
        """Starts afresh from the seed.

        Args:
            *args: Passed to the model's and the guide's `init`, after the state.
            **kwargs: Likewise.

        Raises:
            ParticlesDied: If no particle of some filter has a positive weight.
        """
        if not self._seeded and self._current is not None:
            self._seed = None
        self._retire_state()
        filtering = Filtering(self._planner, self.seed)
        filtering.start(Arguments.of_call(args, kwargs, self._settings.batch))
        self._current = filtering

    def step(self, *args: Any, **kwargs: Any) -> Posterior:
        """Takes one step.

        Args:
            *args: Passed to the model's and the guide's `step`, after the state.
            **kwargs: Likewise.

        Returns:
            The estimates that have just reached their lag.

        Raises:
            RuntimeError: If `init` has not been called.
            ParticlesDied: If no particle of some filter has a positive weight.
            LostTrack: If a filter runs away.
        """
        return self._moving().advance(Arguments.of_call(args, kwargs, self._settings.batch), Thinning())

    def feed(
        self, y: Any, *covariates: Any, draw_every: int = 0, progress: Progress | None = None
    ) -> Posterior:
        """Takes a step for each row, at full speed.

        Args:
            y: The next observations, (steps, *shape), with any batch after the steps. NaN means missing.
            *covariates: Further arguments of `step`, each with a row for every step.
            draw_every: Draws are kept at the multiples of this step; 0 keeps none.
            progress: As for `run`.

        Returns:
            The estimates that have reached their lag.

        Raises:
            RuntimeError: If `init` has not been called.
            ParticlesDied: If no particle of some filter has a positive weight.
            LostTrack: If a filter runs away.
        """
        return self._feed(y, covariates, Thinning(draw_every), progress)

    def flush(self, *, draw_every: int = 0) -> Posterior:
        """The estimates of the last steps, which have not reached their lag. The filter is left as it is.

        Args:
            draw_every: As for `feed`.

        Raises:
            RuntimeError: If `init` has not been called.
        """
        return self._filtering.tail(Thinning(draw_every))

    def log_likelihood(self, y: Any, *covariates: Any, init_args: Sequence[Any] = ()) -> Tensor:
        """log p(y) as a scalar tensor, differentiable in every tensor that requires grad.

        Those may be `pyro.param`s, module parameters, tensors that the model holds, or these arguments, which
        are those of `run`. Value and gradient are exact if every site is integrated out. With particles they
        are consistent estimates: without a `seed` new at each call, and with one the same. A filter in
        progress is left as it is.

        The gradient misses any jump that a parameter moves across sampled values, such as the threshold in
        `torch.where(x > threshold, ...)`. `sample_parameters` needs no gradient.

        Args:
            y: The observations, (steps, *shape). NaN means missing.
            *covariates: Further arguments of `step`, each with a row for every step.
            init_args: The arguments of `init`.

        Returns:
            The sum over any batch. If every particle dies it is -inf, with a warning and a gradient of zero.

        Raises:
            ValueError: If `y` is empty. In the backward pass, if the model cannot be traced, has
                `MapVariances`, or has a support that a parameter moves across sampled values.
        """
        return self._likelihood([y, *covariates], init_args, self.seed if self._seeded else None)

    def forecast(self, steps: int, *covariates: Any, draws: int = 1000) -> Ahead:
        """Predicts every site, observed ones too, for the next `steps` steps. The filter is left as it is.

        It calls `step(None, *(c[k] for c in covariates))`, and takes the sites that `step` observes as
        latent.

        Args:
            steps: how far ahead.
            covariates: each with `steps` rows.
            draws: paths in each chain, and the fewest particles behind a moment that is not exact.

        Returns:
            The moments and paths of every site of `step`.

        Raises:
            RuntimeError: if `init` has not been called.
            ValueError: if the covariates have another length, or the model cannot step without an
                observation.
        """
        return self._forecaster(self._filtering, steps, covariates, draws)

    def explain(self, *args: Any, **kwargs: Any) -> Explanation:
        """Each site's fate and the reason, the Kalman filters, and the back end.

        Before the first step it tries one, on the arguments given here or on a stand-in for the observation.

        Args:
            *args: An example of the arguments of `step`, after the state.
            **kwargs: Likewise.

        Returns:
            A table to print, which also has the attributes `sites`, `filters` and `backend`.

        Raises:
            ValueError: If the model's `init` takes arguments, and has not been called.
        """
        current = self._current
        if current and current.call and current.call.plan.trace.phase == "step" and not args and not kwargs:
            return explain(current.call, current.fates, self._settings, self.guide)
        example = Arguments.of_call(args, kwargs, self._settings.batch) if args or kwargs else None
        return probe(self._planner, current, example)

    @property
    def state(self) -> SMCState:
        """The model's state in every particle, chain after chain. Integrated-out parts are drawn.

        What is written into it before the next step takes effect. It is float32 if the model's tensors are.
        """
        if self._current is None:
            empty = LiveState({}, torch.zeros(self.num_particles, device="cpu"), torch.float64)
            empty.refusal = _NOT_STARTED
            return empty
        if self._state is None:
            self._state = self._new_state()
        return self._state

    @state.setter
    def state(self, values: Mapping[Hashable, Tensor]) -> None:
        state, contents = self.state, dict(values)
        state.update(contents)
        for key in [key for key in state if key not in contents]:
            del state[key]
        if isinstance(values, SMCState):
            state._log_weights = values._log_weights.clone()

    def state_mean(self, key: Hashable) -> Tensor:
        """The present mean of one entry of the state, over particles and chains: ([batch], *shape).

        Args:
            key: The entry's key in `state`.

        Raises:
            RuntimeError: If `init` has not been called.
            KeyError: If the state has no such entry.
        """
        filtering, settings = self._filtering, self._settings
        particles = filtering.particles
        values = (filtering.state() if filtering.eager else model_state(particles))[key].unflatten(
            0, (settings.members, -1)
        )
        shape = (settings.members, -1, *[1] * (values.ndim - 2))
        weights = particles.log_weights.exp().reshape(shape) / settings.chains
        mean = torch.where(weights > 0, weights * values, 0).sum(1)  # a dead particle may hold NaN
        return mean if settings.batch else mean[0]

    def get_empirical(self) -> dict[Hashable, dist.Empirical]:
        """The weighted particles of each entry of the state, chains pooled. Integrated-out parts are drawn.

        Raises:
            RuntimeError: If `init` has not been called.
        """
        state, batch = self._new_state(), self._settings.batch
        shape = (batch, -1) if batch else (-1,)
        log_weights = state._log_weights.reshape(shape)
        return {key: dist.Empirical(value.unflatten(0, shape), log_weights) for key, value in state.items()}

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to go on exactly from here, as NumPy arrays and JSON values.

        Raises:
            RuntimeError: If `init` has not been called.
            ValueError: If the model keeps something outside `state`, or cannot be traced.
        """
        return self._filtering.to_dict()

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        """Goes on from `state_dict()`, in place of `init`. The model and the settings must be the same.

        Args:
            stored: The result of `state_dict()`.

        Raises:
            ValueError: If it was saved with other settings, or in a format that this release cannot read.
        """
        self._retire_state()
        self._current = Filtering.from_dict(self._planner, stored)

    @property
    def _settings(self) -> Settings:
        return self._planner.settings

    @property
    def _filtering(self) -> Filtering:
        if self._current is None:
            raise RuntimeError(_NOT_STARTED)
        self._take_back_state()
        return self._current

    def _moving(self) -> Filtering:
        """The filter, for taking steps with."""
        filtering = self._filtering
        self._retire_state()
        return filtering

    def _adjust(self, name: str, value: Any) -> None:
        parts = {"model": self.model, "guide": self.guide}
        settings = self._settings if name in parts else replace(self._settings, **{name: value})
        model, guide = (value if role == name else part for role, part in parts.items())
        _check_parts(model, guide)
        if settings.num_particles != self.num_particles:
            self._retire_state()
            self._current, self._seed = None, self._seed if self._seeded else None
        self._plan_for(model, guide, settings)
        if self._current:
            self._current.attach(self._planner)

    def _plan_for(self, model: Any, guide: Any, settings: Settings) -> None:
        self._planner = Planner(model, guide, settings, matrices=True)
        self._likelihood, self._forecaster = Likelihood(model, guide, settings), Forecaster(model, settings)

    def _new_state(self) -> LiveState:
        filtering, settings = self._filtering, self._settings
        log_weights = filtering.particles.log_weights.flatten() - math.log(settings.chains)
        dtype = self._planner.own_precision() if self._default_precision else settings.dtype
        return LiveState(filtering.state(), log_weights, dtype)

    def _take_back_state(self) -> None:
        state, filtering = self._state, self._current
        if state is None or filtering is None:
            return
        changes, log_weights = state.changes(), state.new_log_weights()
        if changes or log_weights is not None:
            filtering.assign(changes, state.read, log_weights)
            state.settle()

    def _retire_state(self) -> None:
        if self._state is not None:
            self._state.refusal = "The filter has moved on since this state was read. Write to smc.state."
            self._state = None

    def _feed(
        self, y: Any, covariates: Sequence[Any], thinning: Thinning, progress: Progress | None
    ) -> Posterior:
        posterior = self._moving().advance(
            Arguments.of_series([y, *covariates], self._settings.batch), thinning, progress
        )
        posterior.observations = as_tensor(y).detach()
        return posterior


def _simulate_prior(posterior: Posterior) -> Posterior:
    """Repeats a run with every observation missing, so that each particle is a draw from the prior."""
    settings, origin = posterior.settings, posterior.origin
    assert origin.inputs is not None and posterior.observations is not None
    covariates, init_args = origin.inputs
    shared = ("batch", "device", "dtype", "backend", "sample", "integrate", "draw_steps")
    smc = SMC(
        origin.model,
        None,
        settings.draws * settings.chains,
        settings.max_plate_nesting,
        seed=posterior.seed + 1,
        moments=(),
        predictions=True,
        check_track=False,
        draws=settings.draws * settings.chains,
        **{name: getattr(settings, name) for name in shared},
    )
    return smc.run(posterior.observations * math.nan, *covariates, init_args=init_args)


def _check_parts(model: Any, guide: Any) -> None:
    for role, given in (("model", model), ("guide", guide)):
        exempt = role == "guide" and (guide is None or isinstance(guide, DerivedGuide))
        if not exempt and (
            isinstance(given, type) or not all(hasattr(given, name) for name in ("init", "step"))
        ):
            raise TypeError(
                f"The {role} must be an object with init(state, ...) and step(state, ...); got {given!r}."
            )
