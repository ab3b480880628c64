"""Plots of signals and of runs. Each draws on `ax`, or on a new figure, and returns the axes.

A `run` is a `Posterior`, the result of `separate`, ArviZ data, or the path of a posterior.nc.
"""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl_bss._archive import Archive, Variable
from ppl_bss._errors import suggest
from ppl_bss.diagnostics import adequacy
from ppl_bss.diagnostics.archives import archive_of
from ppl_bss.diagnostics.drawing import (
    COLUMNS,
    clock,
    draw_envelope,
    draw_levels,
    draw_spectrogram,
    legend,
    nyquist_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "plot_activity",
    "plot_calibration",
    "plot_channel",
    "plot_ess",
    "plot_evidence",
    "plot_levels",
    "plot_site",
    "plot_spectrogram",
    "plot_waveform",
    "plot_whiteness",
]


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 3.2), layout="constrained")[1]


def _run_clock(ax: Axes, archive: Archive, steps: np.ndarray) -> np.ndarray:
    return clock(ax, steps, archive.recall("separation", {}).get("working_rate"), "step")


def _signal(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"Give one signal, of shape (samples,), not {values.shape}.")
    return values


def _starts(count: int, most: int = COLUMNS) -> np.ndarray:
    return np.arange(0, count, -(-count // most))


def _pooled(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Means along the first axis from each of `starts` to the next, without the missing values."""
    present = np.add.reduceat(np.isfinite(values), starts, dtype=float)
    return np.add.reduceat(np.nan_to_num(values), starts) / np.where(present, present, np.nan)


def plot_waveform(
    mean: Any,
    sd: Any = None,
    rate: float | None = None,
    *,
    level: float = 0.9,
    start: int = 0,
    color: Any = "C0",
    ax: Axes | None = None,
) -> Axes:
    """Draws a signal in its Gaussian credible band. A long one is drawn as its envelope, which keeps peaks.

    Args:
        mean: (samples,).
        sd: Its standard deviations, (samples,), or None for no band.
        rate: Samples a second. Without it, time is counted in samples.
        level: The probability within the band.
        start: The number of the first sample.
        color: A Matplotlib colour.
        ax: The axes to draw on. By default, those of a new figure.

    Raises:
        ValueError: If the signal is empty or has more than one axis.
    """
    ax, mean = _axes(ax), _signal(mean)
    starts = _starts(len(mean))

    def envelope(reach: Any) -> tuple[np.ndarray, np.ndarray]:
        return np.fmin.reduceat(mean - reach, starts), np.fmax.reduceat(mean + reach, starts)

    banded = sd is not None and np.isfinite(sd := _signal(sd)).any()
    band = envelope(NormalDist().inv_cdf(0.5 + level / 2) * sd) if banded else None
    draw_envelope(ax, start + starts, *envelope(0), band, rate, color, f"{level:.0%} credible band")
    return ax


def plot_spectrogram(
    signal: Any, rate: float | None = None, *, loudest: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draws the power of the STFT over time and frequency, through a range of 70 dB.

    Args:
        signal: (samples,).
        rate: Samples a second. Without it, time is counted in samples.
        loudest: The top of the range in dB. By default, the peak.
        ax: The axes to draw on. By default, those of a new figure.

    Raises:
        ValueError: If the signal is empty or has more than one axis.
    """
    ax, signal = _axes(ax), np.nan_to_num(_signal(signal))
    wanted = 0.032 * rate if rate and rate >= 2000 else np.sqrt(4 * len(signal))
    frame = int(min(max(2 ** round(np.log2(wanted)), 8), len(signal)))
    frames = np.lib.stride_tricks.sliding_window_view(signal, frame)
    frames = frames[:: max(frame // 4, -(-len(frames) // COLUMNS))]
    decibels = 20 * np.log10(np.abs(np.fft.rfft(frames * np.hanning(frame))).T / frame + 1e-300)
    draw_spectrogram(ax, decibels, len(signal), rate, decibels.max() if loudest is None else loudest)
    return ax


def plot_levels(
    mixture: Any,
    sources: Any,
    rate: float | None = None,
    *,
    noise: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the level over time of one sensor, and of what its sources leave of it.

    Args:
        mixture: The sensor, (samples,).
        sources: Their images at that sensor, (samples, sources).
        rate: Samples a second. Without it, time is counted in samples.
        noise: The model's noise standard deviation, near which what is left should lie.
        ax: The axes to draw on. By default, those of a new figure.

    Raises:
        ValueError: If the mixture is empty or has more than one axis.
    """
    ax, mixture = _axes(ax), _signal(mixture)
    starts = _starts(len(mixture), min(100, -(-len(mixture) // 16)))
    power, left = (_pooled(values**2, starts) for values in (mixture, mixture - np.asarray(sources).sum(1)))
    draw_levels(ax, starts, power, left, rate, noise)
    return ax


def plot_activity(
    turns: Sequence[Any], num_sources: int, seconds: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draws who spoke when: a row for each source, and a bar for each turn.

    Args:
        turns: A `Separation.activity`.
        num_sources: The number of rows.
        seconds: The end of the time axis.
        ax: The axes to draw on. By default, those of a new figure.
    """
    ax = _axes(ax)
    for source in range(num_sources):
        spans = [(turn.start, turn.stop - turn.start) for turn in turns if turn.source == source]
        # The edge keeps a short turn visible in a long meeting.
        ax.broken_barh(spans, (source - 0.35, 0.7), color=f"C{source}", linewidth=0.3)
    ax.set_yticks(range(num_sources), [f"source {source + 1}" for source in range(num_sources)])
    ax.set(xlabel="time (s)", xlim=(0, seconds), ylim=(num_sources - 0.5, -0.5))
    return ax


def _site(archive: Archive, site: str) -> Variable:
    sites = archive.variables("posterior")
    if site not in sites:
        raise ValueError(f"The run has no draws of {site!r}. {suggest(site, sites)}")
    return sites[site]


def plot_site(run: Any, site: str, *, level: float = 0.9, ax: Axes | None = None, **index: int) -> Axes:
    """Draws each entry of a site over time, in its credible band.

    Args:
        run: Anything that `diagnose` takes.
        site: The name of a site.
        level: The probability within the band.
        ax: The axes to draw on. By default, those of a new figure.
        **index: Picks entries by the name of a dimension, as in `sensor=0`.

    Raises:
        ValueError: If the run has no draws of the site, or the site is static or lacks such a dimension.
    """
    archive = archive_of(run)
    dims, values, _ = _site(archive, site)
    if "time" not in dims:
        raise ValueError(f"{site!r} is static, so it has no course over time: plot it with ArviZ.")
    for name in index.keys() - set(dims[3:]):
        raise ValueError(f"{site!r} has no dimension {name!r}. {suggest(name, dims[3:])}")
    values = values[tuple(index.get(dim, slice(None)) for dim in dims)]
    values, ax = values.reshape(-1, values.shape[2], values[0, 0, 0].size), _axes(ax)
    times = _run_clock(ax, archive, archive.groups["posterior"]["time"].values)
    for entry in np.moveaxis(values, -1, 0):
        (line,) = ax.plot(times, entry.mean(0), linewidth=1)
        band = np.quantile(entry, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        ax.fill_between(times, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set_ylabel(site, parse_math=False)
    return ax


def plot_channel(run: Any, sensor: int = 0, source: int = 0, *, ax: Axes | None = None) -> Axes:
    """The gain against frequency of one filter of the site "h", at several times. Later is darker.

    Args:
        run: Anything that `diagnose` takes.
        sensor: The filter's sensor, from 0.
        source: Its source, from 0.
        ax: The axes to draw on. By default, those of a new figure.

    Raises:
        ValueError: If the run has no draws of such a site.
    """
    from matplotlib import colormaps

    archive = archive_of(run)
    dims, values, _ = _site(archive, "h")
    if dims != ("chain", "draw", "time", "sensor", "source", "tap"):
        raise ValueError(f"'h' must have the dimensions time, sensor, source and tap, not {dims[2:]}.")
    ax, taps = _axes(ax), values[:, :, :, sensor, source].mean((0, 1))
    rate = archive.recall("separation", {}).get("working_rate")
    steps, (nyquist, unit) = archive.groups["posterior"]["time"].values, nyquist_of(rate, "step")
    rows = np.unique(np.linspace(0, len(taps) - 1, 7).round().astype(int))
    gains = 20 * np.log10(np.abs(np.fft.rfft(taps[rows], max(256, 2 * taps.shape[1]))) + 1e-12)
    for row, gain, shade in zip(rows, gains, np.linspace(0.4, 1, len(rows)), strict=True):
        when = f"{steps[row] / rate:.3g} s" if rate else f"step {steps[row]}"
        label = when if row in (rows[0], rows[-1]) else None
        ax.plot(np.linspace(0, nyquist, len(gain)), gain, color=colormaps["Blues"](shade), lw=1, label=label)
    ax.set(xlabel=unit, ylabel="gain (dB)", xlim=(0, nyquist))
    ax.set_ylim(max(gains.min() - 3, gains.max() - 50), gains.max() + 3)
    legend(ax)
    return ax


def _statistics(archive: Archive) -> dict[str, Variable]:
    if "sample_stats" not in archive.groups:
        raise ValueError("The run has no posterior, so there are no statistics to plot.")
    return archive.groups["sample_stats"]


def plot_ess(run: Any, *, ax: Axes | None = None) -> Axes:
    """Each chain's effective sample size over time, its lowest values, and where it resampled.

    Args:
        run: Anything that `diagnose` takes.
        ax: The axes to draw on. By default, those of a new figure.

    Raises:
        ValueError: If the run is not a filter's.
    """
    archive = archive_of(run)
    statistics, ax = _statistics(archive), _axes(ax)
    steps, count = statistics["step"].values, archive.recall("engine")["num_particles"]
    ess, lowest, resampled = (
        statistics[name].values.reshape(*statistics[name].values.shape[:2], -1).swapaxes(0, 1)
        for name in ("ess", "min_ess", "resampled")
    )
    starts = _starts(len(steps), 200)
    times, mean = _run_clock(ax, archive, steps[starts]), _pooled(ess.mean(2), starts)
    lines = ax.plot(times, mean, color="C0", linewidth=0.9, alpha=max(mean.shape[1] ** -0.5, 0.3))
    lines[0].set_label("mean")
    ax.plot(times, np.minimum.reduceat(lowest.min((1, 2)), starts), color="C3", linewidth=0.6, label="lowest")
    share = _pooled(resampled.mean((1, 2)), starts)
    ax.fill_between(times, 0, count * share, step="mid", color="0.75", linewidth=0, label="share resampled")
    ax.set(ylabel="ESS", ylim=(0, 1.05 * count))
    legend(ax)
    return ax


def plot_evidence(run: Any, *, ax: Axes | None = None) -> Axes:
    """Each chain's running log evidence, less their mean. A line that falls away is a lost chain.

    Args:
        run: Anything that `diagnose` takes.
        ax: The axes to draw on. By default, those of a new figure.

    Raises:
        ValueError: If the run is not a filter's.
    """
    archive = archive_of(run)
    statistics, ax = _statistics(archive), _axes(ax)
    values = statistics["log_evidence_by_step"].values
    running = values.reshape(*values.shape[:2], -1).sum(2).cumsum(1)
    ax.plot(_run_clock(ax, archive, statistics["step"].values), (running - running.mean(0)).T, linewidth=1)
    ax.set_ylabel("log evidence − mean")
    return ax


def _transforms(run: Any) -> np.ndarray:
    pit = adequacy.transforms(archive_of(run))
    if pit is None:
        raise ValueError("The run has no one-step forecasts: use SMC(..., predictions=True).")
    return pit


def plot_calibration(run: Any, *, ax: Axes | None = None) -> Axes:
    """Where the observations fell in their one-step forecasts. Flat is right; a U is overconfident.

    Args:
        run: Anything that `diagnose` takes.
        ax: The axes to draw on. By default, those of a new figure.

    Raises:
        ValueError: If the run kept no one-step predictions.
    """
    pit, ax = _transforms(run), _axes(ax)
    pit = pit[np.isfinite(pit)]
    heights, edges = np.histogram(pit, int(np.clip(len(pit) // 50, 5, 20)), (0, 1), density=True)
    ax.stairs(heights, edges, fill=True, color="C0", alpha=0.7)
    ax.axhline(1, color="black", linestyle="--", linewidth=1)
    ax.set(
        xlabel="place in the forecast", ylabel="density", xlim=(0, 1), ylim=(0, max(2, 1.1 * heights.max()))
    )
    return ax


def plot_whiteness(run: Any, *, ax: Axes | None = None) -> Axes:
    """The share of the innovations' variance that the innovations at each earlier lag explain.

    Args:
        run: Anything that `diagnose` takes.
        ax: The axes to draw on. By default, those of a new figure.

    Raises:
        ValueError: If the run kept no one-step predictions.
    """
    found, ax = adequacy.whiteness(_transforms(run)), _axes(ax)
    edges = np.arange(len(found.by_lag) + 1) + 0.5
    ax.bar(edges[:-1] + 0.5, 100 * found.by_lag, color="C0", alpha=0.7)
    ax.stairs(100 * found.chance, edges, baseline=None, color="black", linestyle="--", label="by chance")
    ax.set(xlabel="lag (steps)", ylabel="explained (%)", ylim=(0, max(2, 110 * found.by_lag.max())))
    ax.locator_params("x", integer=True)
    legend(ax)
    return ax
