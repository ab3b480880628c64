"""Section 5 of Todorović et al.: three online demixers on instantaneous mixtures of two talkers."""

import itertools
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import resample_poly

from ppl_bss._errors import InputError
from ppl_bss.diagnostics.metrics import performance_index, siri_db
from ppl_bss.experiments.results import ExperimentRequest, Result, Row, Table, mean_of, new_figure
from ppl_bss.io import open_recording
from ppl_bss.models.synthetic_speech import synthetic_speech
from ppl_bss.separation.demixers.demixer import METHODS, PRINTED_SETTINGS, Demixer

RATE, SAMPLES = 12_000, 60_000
MIXINGS = {"A1": np.array([[1, 0.6], [0.8, 1]]), "A2": np.array([[1, 0.7], [0.6, 1]])}
SETTINGS: dict[str, dict[str, Any]] = {"default": {}, "printed": PRINTED_SETTINGS}
GRID = np.arange(1, 10) / 10
SEPARATED = 0.1
_GRID_TRIALS = 3
_EVERY = 100
_RUNS = list(itertools.product(SETTINGS, MIXINGS, METHODS))


def run(request: ExperimentRequest) -> Result:
    pairs = _talker_pairs(request)
    curves = np.array(request.map("A1 and A2", _index_curves, pairs))  # (trials, runs, times)
    grids = np.array(request.map("SIRI grid", _siri_grid, pairs[:_GRID_TRIALS]))
    index_rows = [_index_row(*labels, curves[:, k]) for k, labels in enumerate(_RUNS)]
    grid_rows = [
        {"method": method, "settings": "default", "mixing": "grid", "trials": len(grids)}
        | mean_of("siri_db", grid.mean((1, 2, 3)))
        | {"worst_siri_db": float(grid.min()), "siri_grid_db": grid.mean(0).tolist()}
        for method, grid in zip(METHODS, grids.swapaxes(0, 1), strict=True)
    ]
    speech = "your recordings" if request.recordings else "synthetic speech"
    index_columns = {name: name for name in ("method", "settings", "mixing")} | {
        "final index": "performance_index",
        "worst": "worst_performance_index",
        f"ends under {SEPARATED}": "separated",
        "median samples to stay under": "median_samples_to_converge",
    }
    grid_columns = {"method": "method", "mean SIRI (dB)": "siri_db", "worst (dB)": "worst_siri_db"}
    tables = [
        Table(f"Performance index, {len(pairs)} pairs of talkers, {speech}", index_columns, index_rows, 3),
        Table(
            f"SIRI of the final matrix over the 9 x 9 grid, {len(grids)} pairs", grid_columns, grid_rows, 1
        ),
    ]
    notes = ["The paper gives plots but no numbers. It says that the EKF converges first and ends best."]
    notes += _verdicts(curves)
    figures = {"todorovic-index": _plot_curves(curves), "todorovic-siri": _plot_grids(grids.mean(0))}
    return Result(index_rows + grid_rows, tables, notes, figures)


def _talker_pairs(request: ExperimentRequest) -> list[np.ndarray]:
    """Each (samples, 2), at unit variance. Recordings give as many trials as they have pairs, at most."""
    if not request.recordings:
        return [synthetic_speech(SAMPLES, 2, RATE, seed) for seed in request.seeds()]
    talkers = _read_talkers(request.recordings)
    pairs = list(itertools.combinations(talkers.T, 2))
    chosen = np.random.default_rng(request.seed).permutation(len(pairs))[: request.trials]
    return [np.stack(pairs[index], 1) for index in chosen]


def _read_talkers(paths: Sequence[Path]) -> np.ndarray:
    files = [file for path in paths for file in (sorted(path.glob("*.wav")) if path.is_dir() else [path])]
    if len(files) < 2:
        raise InputError("--recordings needs two files at least, one talker each, or a folder of WAV files.")
    clips = []
    for file in files:
        recording = open_recording(file)
        ratio = Fraction(RATE / (recording.rate or RATE)).limit_denominator(1000)
        clip = np.nan_to_num(recording[: int(SAMPLES / ratio) + 1][:, 0])
        clips.append(resample_poly(clip, ratio.numerator, ratio.denominator)[:SAMPLES])
        if len(clips[-1]) < RATE or not clip[: int(RATE / ratio)].any():
            raise InputError(f"{file} is shorter than a second, or its first second is all zeros.")
    talkers = np.stack([clip[: min(map(len, clips))] for clip in clips], 1)
    return (talkers - talkers.mean(0)) / talkers.std(0)


def _index_curves(speech: np.ndarray) -> np.ndarray:
    """The performance index every `_EVERY` samples up to the last, (runs, times)."""
    curves = []
    for settings, mixing, method in _RUNS:
        history = Demixer(2, method, **SETTINGS[settings]).adapt(speech @ MIXINGS[mixing].T)
        curves.append(performance_index(history[::-_EVERY][::-1] @ MIXINGS[mixing]))
    return np.array(curves)


def _siri_grid(speech: np.ndarray) -> np.ndarray:
    """(methods, sources, a12, a21), in dB."""
    grid = np.empty((len(METHODS), 2, len(GRID), len(GRID)))
    for m, i, j in np.ndindex(len(METHODS), len(GRID), len(GRID)):
        mixture = speech @ np.array([[1, GRID[i]], [GRID[j], 1]]).T
        demixer = Demixer(2, METHODS[m])
        demixer.adapt(mixture)
        grid[m, :, i, j] = siri_db(mixture @ demixer.matrix.T, mixture, speech)
    return grid


def _samples_to_converge(curves: np.ndarray) -> np.ndarray:
    """When each curve, (..., times), goes under `SEPARATED` for good; infinite if it ends above."""
    above = np.maximum.accumulate(curves[..., ::-1], axis=-1) >= SEPARATED
    return np.where(curves[..., -1] < SEPARATED, _EVERY * (1 + above.sum(-1)), np.inf)


def _index_row(settings: str, mixing: str, method: str, curves: np.ndarray) -> Row:
    final, samples = curves[:, -1], np.median(_samples_to_converge(curves))
    return {
        "method": method,
        "settings": settings,
        "mixing": mixing,
        "trials": len(curves),
        **mean_of("performance_index", final),
        "worst_performance_index": float(final.max()),
        "separated": int((final < SEPARATED).sum()),
        "median_samples_to_converge": int(samples) if np.isfinite(samples) else None,
    }


def _verdicts(curves: np.ndarray) -> list[str]:
    by_settings = curves.reshape(len(curves), len(SETTINGS), len(MIXINGS), len(METHODS), -1).swapaxes(0, 1)

    def wins(scores: np.ndarray) -> int:
        ekf = METHODS.index("ekf")
        return int((scores[..., ekf] < np.delete(scores, ekf, -1).min(-1)).sum())

    return [
        f"With {settings} settings, of {len(runs) * len(MIXINGS)} mixtures the EKF converges first in "
        f"{wins(_samples_to_converge(runs))} and ends best in {wins(runs[..., -1])}."
        for settings, runs in zip(SETTINGS, by_settings, strict=True)
    ]


def _plot_curves(curves: np.ndarray) -> Any:
    figure, axes = new_figure(len(SETTINGS), len(MIXINGS), sharex=True, sharey=True)
    samples = _EVERY * np.arange(1, curves.shape[-1] + 1)
    for k, (settings, mixing, method) in enumerate(_RUNS):
        panel = axes.flat[k // len(METHODS)]
        panel.semilogy(samples, np.median(curves[:, k], 0), label=method)
        panel.set(title=f"{mixing}, {settings} settings", xlabel="sample", ylabel="median performance index")
        panel.label_outer()
    axes[0, 0].legend()
    return figure


def _plot_grids(grids: np.ndarray) -> Any:
    figure, axes = new_figure(2, len(METHODS), sharex=True, sharey=True)
    for m, source in np.ndindex(grids.shape[:2]):
        panel = axes[source, m]
        image = panel.pcolormesh(GRID, GRID, grids[m, source].T, vmin=grids.min(), vmax=grids.max())
        panel.set(title=f"{METHODS[m]}, source {source + 1}", xlabel="a12", ylabel="a21")
        panel.label_outer()
    figure.colorbar(image, ax=axes, label="SIRI (dB)")
    return figure
