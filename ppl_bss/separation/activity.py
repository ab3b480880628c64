"""Who spoke when, on the input's clock, and as RTTM."""

import re
from collections.abc import Sequence

import numpy as np

from ppl_bss.io.recording import AUDIO_RATE, Signal
from ppl_bss.separation.preprocess.conditioning import Conditioned
from ppl_bss.separation.preprocess.defects import runs
from ppl_bss.separation.types import Turn

_FRAME_SECONDS, _FRAMES_AT_ONCE = 0.032, 256
_LONGEST_PAUSE, _SHORTEST_TURN = 0.3, 0.1
"""Seconds. As in NIST's evaluations, a shorter pause does not end a turn."""
_SPEAKING_SHARE, _LEAKED_SHARE = 0.003, 0.01
"""A source speaks if it is within 25 dB of its own loud frames, and within 20 dB of the loudest source."""


def who_spoke(
    spans: Sequence[Sequence[int]] | None, rows: Signal, signal: Conditioned, rate: float | None
) -> tuple[Turn, ...] | None:
    """The turns in order of their start; None for data that are not sound.

    Args:
        spans: The source, the first step and the end of each stretch of speech, if the model inferred those.
            Otherwise they are read from the levels of the sources.
        rows: The packed estimates of `signal`'s steps.
    """
    if rate is None or rate < AUDIO_RATE:
        return None
    silences, turns = signal.timeline.silences, list[Turn]()
    for source, first, end in sorted(map(tuple, _loud_spans(rows, rate) if spans is None else spans)):
        if first >= (end := min(end, len(signal))):
            continue
        start, last = signal.positions(np.array([first, end - 1]))
        inside = silences[(silences[:, 0] > start) & (silences[:, 1] <= last)]
        for low, high in (np.r_[start, inside.ravel(), last + 1].reshape(-1, 2) / rate).tolist():
            if turns and turns[-1].source == source and low - turns[-1].stop < _LONGEST_PAUSE:
                low = turns.pop().start
            turns.append(Turn(int(source), low, high))
    kept = (turn for turn in turns if turn.stop - turn.start >= _SHORTEST_TURN)
    return tuple(sorted(kept, key=lambda turn: turn.start))


def _loud_spans(rows: Signal, rate: float) -> list[list[int]]:
    frame, count, levels = round(_FRAME_SECONDS * rate), rows.shape[1] // 4, []
    for low in range(0, len(rows), frame * _FRAMES_AT_ONCE):
        squares = rows[low : low + frame * _FRAMES_AT_ONCE][:, :count] ** 2
        levels.append(np.add.reduceat(squares, np.arange(0, len(squares), frame)))
    level = np.concatenate(levels)
    least = np.maximum(
        _SPEAKING_SHARE * np.quantile(level, 0.98, axis=0), _LEAKED_SHARE * level.max(1)[:, None]
    )
    return [
        [source, *span]
        for source, own in enumerate((level > least).T)
        for span in (frame * runs(own)).tolist()
    ]


def as_rttm(turns: Sequence[Turn], name: str) -> str:
    """The turns in NIST's Rich Transcription Time Marked format, for the recording `name`."""
    name = re.sub(r"[^\w.+-]", "_", name) or "recording"
    return "".join(
        f"SPEAKER {name} 1 {start:.3f} {stop - start:.3f} <NA> <NA> source_{source + 1} <NA> <NA>\n"
        for source, start, stop in turns
    )
