"""Learns the mixing and the sources' priors from stretches of the whole recording."""

from itertools import count as counter

import numpy as np

from ppl_bss import models
from ppl_bss._errors import FAILED, InputError
from ppl_bss.models.instantaneous import InstantaneousModel, InstantaneousSpec
from ppl_bss.separation.method import Request
from ppl_bss.separation.methods.instantaneous import interference
from ppl_bss.separation.methods.instantaneous.gaps import learn_and_fill
from ppl_bss.separation.methods.instantaneous.groups import choose_groups
from ppl_bss.separation.methods.instantaneous.mixing import LearnedMixing, MixingFit, MixingLearner, in_order
from ppl_bss.separation.methods.instantaneous.priors import learn_priors
from ppl_bss.separation.methods.instantaneous.separator import InstantaneousSeparator, InstantaneousSettings
from ppl_bss.separation.methods.instantaneous.suitability import refusal
from ppl_bss.separation.preprocess.limits import MAX_SOURCES

MOST_SAMPLES, _STRETCHES = 32768, 4
"""A longer recording is learned from this many samples, in this many stretches spread over all of it."""

_SAMPLES_PER_SOURCE = 16
_CONFUSED = 0.02
"""Two sources are not told apart if the variance of the share of one in the other is over this."""

_UNEXPLAINED, _USUAL_ITERATIONS = 0.05, 60


def _declared(request: Request) -> InstantaneousSpec:
    """The model's keys with the options applied. What cannot be honoured is refused."""
    options, model, sensors = request.options, request.model, request.excerpt.shape[1]
    if type(model) is not InstantaneousModel:
        raise InputError("separate cannot run a subclass of the instantaneous model; give it to SMC yourself")
    if reason := refusal(request):
        raise InputError(reason)
    if model.spec.num_sensors not in (None, sensors):
        raise InputError(
            f"the model's num_sensors is {model.spec.num_sensors}, and the recording has {sensors} usable"
        )
    noise = options.noise and options.noise * request.units[1][options.reference]
    given = {"num_sources": options.num_sources, "order": options.ar_order, "noise": noise}
    given = {key: value for key, value in given.items() if value is not None}
    return models.load(model.spec.model_dump(), num_sensors=sensors, **given).spec


def _stretches(request: Request) -> list[np.ndarray]:
    """Equal pieces (samples, sensors). A stream has only its excerpt."""
    signal = request.excerpt if request.signal is None else request.signal
    if len(signal) <= MOST_SAMPLES:
        return [signal[:]]
    length = MOST_SAMPLES // _STRETCHES
    pieces = [
        signal[low : low + length] for low in np.linspace(0, len(signal) - length, _STRETCHES, dtype=int)
    ]
    return [piece for piece in pieces if np.isfinite(piece).mean() > 0.1] or [request.excerpt]


def _confusion(mixing: MixingFit) -> list[str]:
    confused = np.flatnonzero((np.maximum(mixing.leakage, mixing.leakage.T) > _CONFUSED).any(1)) + 1
    if not len(confused):
        return []
    return [
        FAILED
        * (len(confused) == len(mixing.leakage))
        + f"sources {', '.join(map(str, confused))} differ too little in shape, colour and changing power "
        "to be told apart, and may be mixtures of each other"
    ]


def _miscount(found: LearnedMixing, mixing: MixingFit, learner: MixingLearner) -> list[str]:
    """Signs that the user asked for too few sources, or too many."""
    signals = found.cleaned - interference.below(found.cleaned, 2 * found.slow_limit)
    left = (signals - mixing.matrix @ (mixing.demixing @ signals)).var(1).sum() - mixing.noise.sum()
    if (share := left / signals.var(1).sum()) > _UNEXPLAINED:
        return [
            f"{share:.0%} of the recording is neither a source nor white noise: there may be more sources"
        ]
    if len(plain := np.flatnonzero(~learner.structured(found.cleaned, mixing)) + 1) > 1:
        return [f"sources {', '.join(map(str, plain))} look like white noise: there may be fewer sources"]
    return []


def initialise(request: Request) -> InstantaneousSeparator:
    """The separator for a request whose model is an `InstantaneousModel`.

    Raises:
        InputError: If an option or a key of the model cannot be honoured, or the recording is too short.
    """
    options, spec, pieces = request.options, _declared(request), _stretches(request)
    heard, scales = np.concatenate(pieces).T, request.units[1]
    usable = int(np.isfinite(heard).any(0).sum())
    most = max(usable // _SAMPLES_PER_SOURCE, 1)
    if (spec.num_sources or 1) > most or usable < 8 * spec.order:
        raise InputError(
            f"{usable} samples are too few to learn {spec.num_sources or 1} source(s) of order {spec.order}"
        )
    iterations = counter(1)

    def tick() -> None:
        done = next(iterations)
        request.progress("acquiring", 100 * done // (done + _USUAL_ITERATIONS), 100)

    filler, signals = learn_and_fill(heard)
    noise = None if spec.noise is None else (spec.noise / scales) ** 2
    learner = MixingLearner(
        ~np.isnan(heard),
        len(pieces),
        noise,
        min(most, MAX_SOURCES),
        request.recipe.acquisition.starts,
        options.seed,
        tick,
    )
    lines = interference.find_lines(signals[:, : len(pieces[0])], options.rate) if spec.remove_hum else []
    found = learner.learn(
        signals, spec.num_sources, lines, spec.remove_drift * interference.slow_limit(options.rate)
    )
    mixing = in_order(found.mixing, options.reference)
    count = mixing.count
    cues = spec.model_dump(include={"changing_power", "heavy_tails"})
    outputs = mixing.demixing @ found.cleaned
    priors = learn_priors(outputs, learner.weights(count), mixing.output_noise, spec.order, **cues)
    groups = choose_groups(mixing.whitened, spec.joint_sources)
    request.progress("acquiring", 100, 100)

    # With nothing to sample, every particle would be the same Kalman filter.
    recipe, exact = request.recipe, not spec.variance_spread and options.particles is None
    recipe = recipe.model_copy(update={"particles": 1}) if exact else recipe
    left_to_data = {"num_sources": spec.num_sources, "noise": spec.noise}
    settings = InstantaneousSettings(
        **request.common_settings(),
        model_spec=spec.model_dump() | {"num_sources": count},
        recipe=recipe,
        passes=recipe.passes if spec.changing_power or spec.heavy_tails else 1,
        num_sources=count,
        taps=1,
        ar_order=int(priors.coefficients.any(0).sum()),
        noise=float(np.sqrt(mixing.noise[options.reference])),
        drift=0.0,
        level=1.0,
        working_rate=options.rate,
        groups=[[int(source) for source in group if source < count] for group in groups],
        hum=[line * (options.rate or 1) for line in found.lines],
        drift_below=found.slow_limit * (options.rate or 1) or None,
        estimated=[name for name, value in left_to_data.items() if value is None] + ["ar_order"],
    )
    return InstantaneousSeparator(
        settings=settings,
        warnings=_confusion(mixing) + (_miscount(found, mixing, learner) if spec.num_sources else []),
        channel=mixing.matrix[..., None],
        mixing=mixing,
        priors=priors,
        filler=filler,
        groups=groups,
        lines=found.lines,
        slow_limit=found.slow_limit,
        draw_every=request.draw_every,
        energy=np.zeros((2, count)),
    )
