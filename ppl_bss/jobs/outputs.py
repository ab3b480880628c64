"""Writes a finished run's sources, posterior and report, a block at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io import Recording, write_audio, write_table
from ppl_bss.io.audio import MAX_WAV_VALUES
from ppl_bss.io.recording import AUDIO_RATE, BLOCK, Signal, blocks
from ppl_bss.separation.preprocess.conditioning import Conditioned
from ppl_bss.separation.types import Estimate, Separation

_DRY_PEAK = 0.9
_REPORT_SECONDS = 20
_REPORT_SAMPLES = 65536, 1_000_000


def choose_format(wanted: str, recording: Recording) -> str:
    """WAV for audio and for arrays at an audio rate, else CSV, unless the user has chosen."""
    rate = recording.rate
    if wanted == "auto":
        audible = recording.kind == "array" and rate is not None and rate >= AUDIO_RATE and rate % 1 == 0
        wanted = "wav" if recording.kind == "audio" or audible else "csv"
    if wanted == "wav" and (rate is None or rate % 1):
        raise InputError("--format wav needs a whole number of samples a second: give --rate")
    if wanted == "wav" and len(recording) > MAX_WAV_VALUES:
        raise InputError(
            f"{len(recording):,} samples are over WAV's limit of {MAX_WAV_VALUES:,}: give --stop"
        )
    return wanted


@dataclass(frozen=True)
class StoredEstimate:
    """The packed estimates of `signal`'s steps, read back on the input's time axis and at its level."""

    rows: Signal
    signal: Conditioned

    def read(self, start: int, stop: int) -> Estimate:
        rows = self.signal.restored(self.rows, level=False)[start:stop]
        return Estimate.unpack(rows).scaled(self.signal.scale)

    def opening(self, rate: float | None) -> Estimate:
        """As much as the report shows."""
        return self.read(0, int(np.clip(_REPORT_SECONDS * (rate or 0), *_REPORT_SAMPLES)))

    def pieces(self) -> Iterator[Estimate]:
        return (self.read(start, start + BLOCK) for start in range(0, self.signal.timeline.samples, BLOCK))


@dataclass(frozen=True)
class _Column:
    """One column of a signal, times `gain`."""

    signal: Signal
    index: int
    gain: float

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __len__(self) -> int:
        return len(self.signal)

    def __getitem__(self, span: slice) -> np.ndarray:
        return self.gain * self.signal[span][:, self.index]


def write_wavs(
    folder: Path, stored: StoredEstimate, recording: Recording, warnings: list[str]
) -> dict[str, Any]:
    """Writes source_k.wav and dry_k.wav, and returns the gains that were applied to them."""
    assert recording.rate is not None
    count = stored.rows.shape[1] // 4
    peaks = np.max([np.abs(block).max(0) for block in blocks(stored.rows)], axis=0)
    peak, source_gain = stored.signal.scale * peaks[:count].max(), 1.0
    if (peak > 1 and recording.kind != "audio") or not 1e-30 < (peak or 1) < 1e30:
        source_gain = 2.0 ** -math.ceil(math.log2(peak))
        warnings.append(f"the sources were multiplied by {source_gain:g} to bring them to an audio level")
    elif peak > 1:
        warnings.append(
            f"the sources peak {20 * math.log10(peak):.1f} dB above full scale: "
            "the float WAV files hold this unclipped, but turn them down before playing or converting them"
        )
    dry_gains = [float(_DRY_PEAK / size) if size else 1.0 for size in peaks[count : 2 * count]]
    rows = stored.signal.restored(stored.rows, level=False)
    for k in range(count):
        source = _Column(rows, k, stored.signal.scale * source_gain)
        write_audio(folder / f"source_{k + 1}.wav", source, recording.rate)
        write_audio(folder / f"dry_{k + 1}.wav", _Column(rows, count + k, dry_gains[k]), recording.rate)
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
    folder: Path, opening: Separation, recording: Recording, signal: Conditioned, *, title: str, command: str
) -> dict[str, str]:
    """Writes posterior.nc and report.html, and returns the verdict."""
    from ppl_bss.diagnostics import write_posterior, write_report

    names = [recording.names[sensor] for sensor in signal.sensors]
    archive = write_posterior(folder / "posterior.nc", opening, names=names, command=command)
    order = sorted(range(len(names)), key=lambda k: k != signal.reference)
    mixture = (
        recording[: len(opening)][:, [signal.sensors[signal.reference]]] - signal.offsets[signal.reference]
    )
    diagnosis = write_report(
        folder / "report.html",
        opening,
        np.where(np.isfinite(mixture), mixture, np.nan),
        archive=archive,
        names=[names[k] for k in order],
        title=title,
        command=command,
        total_samples=len(recording),
    )
    return {"status": diagnosis.status, "headline": diagnosis.headline}
