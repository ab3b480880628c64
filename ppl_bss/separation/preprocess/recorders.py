"""Puts channels that come from separate recorders on the reference's clock.

A delay that sound could take between two microphones is part of the channel, and is left as it is.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppl_bss._errors import NOTE
from ppl_bss.dsp.clocks import CLEAR_PEAK, Clock, DelayTrack, Match, find_clock, match_openings, on_clock
from ppl_bss.io.recording import AUDIO_RATE, Alignment, Recording

_ACOUSTIC_SECONDS = 0.03
"""Sound crosses 10 m in this time."""
_FILES_DRIFT_GAIN, _CHANNELS_DRIFT_GAIN = 1.5, 2.0
"""The coherence that a clock error must win where there is no offset. A talker who moves lets one win up to
1.3, and the channels of one file seldom have clocks of their own."""
_SHORTEST_SECONDS = 2
_SMALL_SHARE = 0.1
"""A recorder that misses more of the reference's length than this gets a warning."""


def align_files(files: Sequence[Recording], labels: Sequence[str], lead: int, column: int) -> list[Recording]:
    """Sound files with the timing and length of `files[lead]`, whose channel `column` is the reference.

    The channels of one file share a clock. Where a file has no samples, they are missing.
    """
    reference, rate = files[lead], files[lead].rate or 0
    if rate < AUDIO_RATE or reference.kind == "table" or min(map(len, files)) < _SHORTEST_SECONDS * rate:
        return list(files)
    aligned = []
    for file, label in zip(files, labels, strict=True):
        track = _whole(file)
        match = None if file is reference else find_clock(_channel(reference, column), track, rate)
        moved = replace(file, read=track.padded, samples=len(reference))
        if match and _is_out_of_step(match, rate, _FILES_DRIFT_GAIN):
            moved = _moved(moved, range(file.shape[1]), track, match.clock, label, labels[lead])
        elif not match and file is not reference:
            warning = f"no sound in common with {labels[lead]} was found, so it is taken to start with it"
            moved = replace(moved, warnings=(*file.warnings, warning))
        aligned.append(moved)
    return aligned


def align_channels(recording: Recording, reference: int) -> Recording:
    """`recording` with each channel on the clock of channel `reference`; itself, if all are so already."""
    rate, names, length = recording.rate or 0, recording.names, len(recording)
    if (
        not AUDIO_RATE <= rate < np.inf
        or length < _SHORTEST_SECONDS * rate
        or len(names) == 1
        or recording.alignment
    ):
        return recording
    lead, aligned = _channel(recording, reference), recording
    for column, opening in enumerate(match_openings(lead, _whole(recording), rate)):
        if column == reference or (opening.peak > CLEAR_PEAK and not _is_out_of_step(opening, rate)):
            continue
        track = _channel(recording, column)
        if (match := find_clock(lead, track, rate)) and _is_out_of_step(match, rate):
            labels = (f"channel {names[each]}" for each in (column, reference))
            aligned = _moved(aligned, [column], track, match.clock, *labels)
    return aligned


def notices(recording: Recording) -> list[str]:
    """What was corrected, in words. It is a warning if a recorder missed much of the recording."""
    said = []
    for name, reference, offset, ppm, missing in recording.alignment:
        text = (
            f"{name} has a start offset of {abs(offset):.4f} s {'after' if offset > 0 else 'before'} "
            f"{reference}, and a clock error of {ppm:+.1f} ppm: both were corrected"
        )
        if missing > _SMALL_SHARE * len(recording):
            said.append(f"{text}. It did not record {missing / (recording.rate or 1):.0f} s of {reference}")
        else:
            said.append(NOTE + text)
    return said


def _whole(recording: Recording) -> DelayTrack:
    return DelayTrack(lambda start, stop: recording[start:stop], len(recording))


def _channel(recording: Recording, column: int) -> DelayTrack:
    return DelayTrack(lambda start, stop: recording[start:stop][:, [column]], len(recording))


def _is_out_of_step(match: Match, rate: float, least_gain: float = _CHANNELS_DRIFT_GAIN) -> bool:
    return abs(match.clock.offset) > _ACOUSTIC_SECONDS * rate or match.gain > least_gain


def _moved(
    recording: Recording, columns: Sequence[int], track: DelayTrack, clock: Clock, name: str, reference: str
) -> Recording:
    """`recording` with `track`, read on `clock`, in place of its `columns`."""

    def read(start: int, stop: int) -> np.ndarray:
        values = on_clock(track, clock, start, stop)
        if len(columns) == recording.shape[1]:
            return values
        merged = recording[start:stop].copy()
        merged[:, columns] = values
        return merged

    first, last = (np.array([0, track.length]) - clock.offset) / (1 + clock.drift)
    missing = round(len(recording) - np.diff(np.clip([first, last], 0, len(recording)))[0])
    found = Alignment(name, reference, float(first / (recording.rate or 1)), 1e6 * clock.drift, missing)
    return replace(recording, read=read, alignment=(*recording.alignment, found))
