"""Turns the measures of a separation into figures, and into warnings that say where and what to try."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ppl_bss._errors import FAILED, NOTE
from ppl_bss.dsp.spectra import TINY
from ppl_bss.io.recording import Signal
from ppl_bss.separation.preprocess.conditioning import Conditioned
from ppl_bss.separation.preprocess.defects import runs
from ppl_bss.separation.quality.measures import Blocks, Measures, Signatures, measure

_UNEXPLAINED_OVERALL, _UNEXPLAINED_BLOCK, _LEAST_BLOCKS = 0.15, 0.25, 2
"""Shares of the sound. Good runs leave under half as much, and a talker who is left out about twice."""
_UNEXPLAINED_IN_DOUBT = 0.04
"""With no sensor to spare, the outputs take in most of a missing talker. This share then decides a count that
the method doubts."""
_QUIET_BLOCK = 0.3
"""A block under this share of the mean power is judged against that level, and not its own."""
_FAINT_DB = 15.0
_TOGETHER = 0.3
"""A correlation of two outputs' amplitudes in single bins. Different talkers have under 0.1."""
_PATCHWORK, _DOUBTFUL = 0.45, 0.9
"""Limits of `_unity`. A talker of two has 1 to 1.5, and one of three who all talk at once 0.6 to 0.9."""
_LEAST_FRAMES = 150
"""Under about 5 s, talkers rise and fall together by chance."""
_OTHER_SEAT, _SAME_SEAT, _NEAR_SEAT = 0.6, 0.85, 0.3
"""Likenesses of signatures. A seat has over 0.9 with itself, and neighbouring seats up to about 0.6."""
_MOST_TIMES = 4

_MORE, _FEWER = "try more sources", "try fewer sources"
When = Callable[[int], str]


class Quality(NamedTuple):
    """`figures` are empty if nothing could be checked."""

    figures: dict[str, float]
    warnings: list[str]


def assess(signal: Conditioned, outputs: Signal, settings: Mapping[str, Any], rate: float | None) -> Quality:
    """Checks a run's sources against the recording.

    Args:
        outputs: (steps, columns), in the units and on the steps of `signal`. The sources come first.
        settings: The run's. A method that counts the sources itself gives `counted_sources`, `seats` and
            `count_in_doubt`, and one that tracks the channel its `drift`.
            One with a `still_mixing` leaves hum, drift and minor sources out on purpose, and is not checked.
    """
    if settings.get("still_mixing"):
        return Quality({}, [])
    count, counted = settings["num_sources"], settings.get("counted_sources")
    moves = bool(settings.get("drift")) or counted == count < (settings.get("seats") or 0)
    if not (found := measure(signal, outputs, count, signal.reference, rate, moves=moves)):
        return Quality({}, [])

    def when(step: int) -> str:
        sample = int(signal.positions(np.array(min(step, len(signal) - 1))))
        return f"{sample / rate:.0f} s" if rate else f"sample {sample}"

    figures = {"unexplained": max(found.blocks.unexplained.sum() / max(found.blocks.heard.sum(), TINY), 0)}
    too_few = list(_left_out(found.blocks, figures["unexplained"], when))
    too_few += _crowded(found.signatures, when) if found.signatures else []
    if not too_few and settings.get("count_in_doubt") and figures["unexplained"] > _UNEXPLAINED_IN_DOUBT:
        too_few = [f"a further talker may be spread over the outputs: {_MORE}"] * (counted == count)
    shared, surplus = _shared(found, counted, figures)
    # Where a source is missing, the outputs are mixed up, and fewer of them would be no cure.
    warnings = too_few + [text + f": {_FEWER}" * (not too_few) for text in surplus] + shared
    return Quality({name: round(float(value), 3) for name, value in figures.items()}, warnings)


def _left_out(blocks: Blocks, overall: float, when: When) -> Iterator[str]:
    level = np.maximum(blocks.heard, _QUIET_BLOCK * max(blocks.heard.mean(), TINY))
    bad = blocks.unexplained > _UNEXPLAINED_BLOCK * level
    spans = [f"{when(blocks.starts[first])} to {when(blocks.stops[last - 1])}" for first, last in runs(bad)]
    where = f", from {', '.join(spans[:_MOST_TIMES])}{' and later' * (len(spans) > _MOST_TIMES)}" * bool(
        spans
    )
    if overall > _UNEXPLAINED_OVERALL:
        yield FAILED + f"{min(overall, 1):.0%} of the signal over the noise is in no output{where}: {_MORE}"
    elif bad.sum() >= _LEAST_BLOCKS:
        yield f"some of the signal is in no output{where}, and may be a further source: {_MORE}"


def _active(signatures: Signatures, source: int) -> tuple[np.ndarray, np.ndarray]:
    """The signatures (blocks, features) and first samples of the blocks in which a source is well heard."""
    weights = signatures.weights[:, source]
    heard = weights > max(0.35 * np.quantile(weights, 0.9), 0.1 * signatures.weights.mean(), TINY)
    return signatures.vectors[heard, source], signatures.starts[heard]


def _likeness(first: np.ndarray, second: np.ndarray) -> float:
    """The mean cosine between two sets of signatures, over that within them."""
    within = [(np.abs(each.sum(0)) ** 2).sum() / len(each) - 1 for each in (first, second)]
    scale = np.sqrt(max(within[0] / (len(first) - 1), 0.05) * max(within[1] / (len(second) - 1), 0.05))
    return float(np.vdot(first.mean(0), second.mean(0)).real / scale)


def _crowded(signatures: Signatures, when: When) -> Iterator[str]:
    """An output that goes back and forth between two seats. A single change may be a talker who moved."""
    for source in range(signatures.weights.shape[1]):
        vectors, starts = _active(signatures, source)
        if len(vectors) < 2 * _LEAST_BLOCKS:
            continue
        centred = vectors - vectors.mean(0)
        side = np.linalg.eigh((centred @ centred.conj().T).real)[1][:, -1] > 0
        changes = starts[1:][side[1:] != side[:-1]]
        if min(side.sum(), (~side).sum(), len(changes)) < _LEAST_BLOCKS:
            continue
        if _likeness(vectors[side], vectors[~side]) < _OTHER_SEAT:
            times = ", ".join(map(when, changes[:_MOST_TIMES]))
            yield f"source {source + 1} changes place near {times}, and may be two talkers: {_MORE}"


def _unity(bands: np.ndarray) -> np.ndarray:
    """For each output, how much more a band's share follows its own other bands than another output's."""
    total = bands.sum(1, keepdims=True)
    shares = bands / (total + 0.3 * np.median(total, 2, keepdims=True) + TINY)
    shares -= shares.mean(2, keepdims=True)
    shares /= np.linalg.norm(shares, axis=2, keepdims=True) + TINY
    others = shares.sum(0) - shares
    following = shares @ (others / (np.linalg.norm(others, axis=2, keepdims=True) + TINY)).mT
    own = np.eye(bands.shape[1], dtype=bool)
    margins = following[:, own] - np.where(own, -1, following).max(2)
    return np.average(margins, 0, np.sqrt((bands**2).sum((1, 2))) + TINY)


def _shared(found: Measures, counted: int | None, figures: dict[str, float]) -> tuple[list[str], list[str]]:
    """Warnings of outputs that are not cleanly apart, and signs of a source too many. Adds to `figures`."""
    peaks = found.blocks.outputs.max(0)
    count, levels = len(peaks), 10 * np.log10(peaks / (peaks.max() + TINY) + TINY)
    if count == 1 or found.bands is None or found.envelopes is None or found.bands.shape[2] < _LEAST_FRAMES:
        return [], []
    audible = np.flatnonzero(levels > -_FAINT_DB)
    surplus = [
        f"source {source + 1} is {-levels[source]:.0f} dB below the loudest, and may be a remnant of another"
        for source in np.flatnonzero((levels <= -_FAINT_DB) & (levels > -60) & ((counted or 0) < count))
    ]
    if len(audible) < 2:
        return [], surplus
    spread = np.sqrt(np.diag(found.envelopes)) + TINY
    together = {pair: found.envelopes[pair] / spread[list(pair)].prod() for pair in combinations(audible, 2)}
    seats = [
        _active(found.signatures, source)[0] if found.signatures else np.empty(0) for source in range(count)
    ]
    near = {
        (first, second): _likeness(seats[first], seats[second])
        for first, second in together
        if min(len(seats[first]), len(seats[second])) >= _LEAST_BLOCKS
    }
    unity = _unity(found.bands[:, audible])
    figures |= {"correlation": max(together.values()), "unity": unity.min()}
    figures |= {"seat_likeness": max(near.values())} if near else {}
    shared = [
        f"sources {first + 1} and {second + 1} rise and fall together (correlation {value:.2f})"
        for (first, second), value in together.items()
        if value > _TOGETHER
    ] or [
        f"sources {first + 1} and {second + 1} come from the same place"
        for (first, second), value in near.items()
        if value > _SAME_SEAT and (counted or 0) < count
    ]
    if not shared and unity.min() < (_DOUBTFUL if len(audible) == 2 else _PATCHWORK):
        shared = [f"the bands of source {audible[unity.argmin()] + 1} follow different talkers"]
    if counted and counted < count and levels.min() > -60:
        text = f"only {counted} of the {count} sources could be told apart as talkers"
        if shared or surplus or unity.min() < _DOUBTFUL or max(near.values(), default=0) > _NEAR_SEAT:
            return [], [*surplus, *shared, text]
        return [NOTE + text + ", but the outputs look distinct"], []
    cause = ". They may be parts of one talker, or talkers too close to separate"
    return [text + cause * (not text.startswith("the bands")) for text in shared], surplus
