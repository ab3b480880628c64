"""Writes a finished run's sources, posterior and report, a block at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io import Recording, write_audio, write_table
from ppl_bss.io.audio.writing import FLOAT_BITS, check_fits, full_scale, sample_bits
from ppl_bss.io.recording import AUDIO_RATE, BLOCK, Signal, blocks
from ppl_bss.separation.preprocess.conditioning import Conditioned
from ppl_bss.separation.types import Estimate, Separation

_DRY_PEAK = 0.9
_FLOAT_RANGE = 1e-30, 1e30
_LEAST_USED_BITS = 11
"""Integer samples are turned up if their peak would use fewer bits, since the rounding would be heard."""


@dataclass(frozen=True)
class SoundFormat:
    """The kind of sound file that a run writes: "wav" or "flac", and the bits of a sample."""

    container: str
    bits: int

    def write(self, folder: Path, stem: str, samples: Signal, rate: float) -> None:
        """Writes `samples`, (samples,) or (samples, channels), which `gain` has made to fit."""
        write_audio(folder / f"{stem}.{self.container}", samples, rate, bits=self.bits)

    def gain(self, peak: float, what: str, recording: Recording, warnings: list[str]) -> float:
        """The power of two that makes signals with this peak fit the format. It is added to `warnings`."""
        if self.bits == FLOAT_BITS:
            fits = _FLOAT_RANGE[0] < peak < (_FLOAT_RANGE[1] if recording.kind == "audio" else 1)
            ceiling = 1.0
        else:
            ceiling = full_scale(self.bits)
            fits = 2.0 ** (_LEAST_USED_BITS - self.bits) <= peak <= ceiling
        if peak and not fits:
            gain = 2.0 ** -math.ceil(math.log2(peak / ceiling))
            aim = (
                "bring them to an audio level" if self.bits == FLOAT_BITS else f"fit {self.bits}-bit samples"
            )
            warnings.append(f"the {what} were multiplied by {gain:g} to {aim}")
            return gain
        if peak > 1:
            warnings.append(
                f"the {what} peak {20 * math.log10(peak):.1f} dB above full scale: the float WAV "
                "files hold this unclipped, but turn them down before playing or converting them"
            )
        return 1.0


def choose_format(wanted: str, bits: int | None, recording: Recording) -> SoundFormat | None:
    """WAV for audio and for arrays at an audio rate, else None for CSV, unless the user has chosen.

    Raises:
        InputError: If the format cannot hold the recording's sources.
    """
    rate = recording.rate
    if wanted == "auto":
        audible = recording.kind == "array" and rate is not None and rate >= AUDIO_RATE and rate % 1 == 0
        wanted = "wav" if recording.kind == "audio" or audible else "csv"
    if wanted == "csv":
        if bits is not None:
            raise InputError("--bits is for sound files, and this run writes CSV: give --format wav or flac")
        return None
    if rate is None or rate % 1:
        raise InputError(f"--format {wanted} needs a whole number of samples a second: give --rate")
    sound = SoundFormat(wanted, sample_bits(wanted, bits))
    check_fits(sound.container, sound.bits, len(recording), 1, rate)
    return sound


@dataclass(frozen=True)
class StoredEstimate:
    """The packed estimates of `signal`'s steps, read back on the input's time axis and at its level."""

    rows: Signal
    signal: Conditioned

    def read(self, start: int, stop: int) -> Estimate:
        rows = self.signal.restored(self.rows, level=False)[start:stop]
        return Estimate.unpack(rows).scaled(self.signal.scale)

    def whole(self) -> dict[str, Any]:
        """The four arrays of an `Estimate`, as signals that are read when they are sliced."""
        rows, count = self.signal.restored(self.rows, level=False), self.rows.shape[1] // 4
        gains = {"sources": self.signal.scale, "dry": 1.0, "source_sd": self.signal.scale, "dry_sd": 1.0}
        return {
            name: ScaledColumns(rows, slice(k * count, (k + 1) * count), gain)
            for k, (name, gain) in enumerate(gains.items())
        }

    def pieces(self) -> Iterator[Estimate]:
        return (self.read(start, start + BLOCK) for start in range(0, self.signal.timeline.samples, BLOCK))


@dataclass(frozen=True)
class ScaledColumns:
    """One column of a signal, or a run of them, times `gain`."""

    signal: Signal
    index: int | slice
    gain: float

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), *np.empty(self.signal.shape[1])[self.index].shape

    def __len__(self) -> int:
        return len(self.signal)

    def __getitem__(self, span: slice) -> np.ndarray:
        return self.gain * self.signal[span][:, self.index]


def write_sounds(
    folder: Path, stored: StoredEstimate, recording: Recording, sound: SoundFormat, warnings: list[str]
) -> dict[str, Any]:
    """Writes the files source_k and dry_k, and returns the gains that were applied to them."""
    assert recording.rate is not None
    count = stored.rows.shape[1] // 4
    peaks = np.max([np.abs(block).max(0) for block in blocks(stored.rows)], axis=0)
    source_gain = sound.gain(stored.signal.scale * peaks[:count].max(), "sources", recording, warnings)
    dry_gains = [float(_DRY_PEAK / size) if size else 1.0 for size in peaks[count : 2 * count]]
    rows = stored.signal.restored(stored.rows, level=False)
    for k in range(count):
        source = ScaledColumns(rows, k, stored.signal.scale * source_gain)
        sound.write(folder, f"source_{k + 1}", source, recording.rate)
        sound.write(folder, f"dry_{k + 1}", ScaledColumns(rows, count + k, dry_gains[k]), recording.rate)
    return {"source_gain": source_gain, "dry_gains": dry_gains}


def write_csv(folder: Path, stored: StoredEstimate, recording: Recording) -> None:
    """Writes sources.csv: the time column, the sources, the dry sources, then their 90% credible limits."""
    numbers = range(1, stored.rows.shape[1] // 4 + 1)
    names = [f"{stem}_{k}" for stem in ("source", "dry") for k in numbers]
    names += [f"{name}_{end}" for name in names for end in ("low", "high")]

    def rows(piece: Estimate) -> np.ndarray:
        limits = [np.stack(pair, -1).reshape(len(piece), -1) for pair in (piece.limits(), piece.dry_limits())]
        return np.hstack([piece.sources, piece.dry, *limits])

    write_table(folder / "sources.csv", names, map(rows, stored.pieces()), recording.time)


def write_diagnostics(
    folder: Path, result: Separation, recording: Recording, signal: Conditioned, *, title: str, command: str
) -> dict[str, str]:
    """Writes posterior.nc and report.html, and returns the verdict."""
    from ppl_bss.diagnostics import write_posterior, write_report

    names = [recording.names[sensor] for sensor in signal.sensors]
    archive = write_posterior(folder / "posterior.nc", result, names=names, command=command)
    diagnosis = write_report(
        folder / "report.html",
        result,
        signal.screen.signal,
        archive=archive,
        names=recording.names,
        title=title,
        command=command,
        reference=signal.sensors[signal.reference],
    )
    return {"status": diagnosis.status, "headline": diagnosis.headline}
