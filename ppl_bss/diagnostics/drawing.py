"""Draws signals that are already reduced to what an image can show. `plots` and the report share this."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = 600
"""A long signal is reduced to at most this many points, which is what an image can show."""

_GREY, _RANGE_DB = "0.45", 70
_LONGEST_LABEL = 10


def clock(ax: Axes, samples: np.ndarray, rate: float | None, unit: str = "sample") -> np.ndarray:
    """Labels the time axis, and returns the samples' places on it."""
    ax.set_xlabel("time (s)" if rate else unit)
    ax.margins(x=0)
    return samples / (rate or 1)


def legend(ax: Axes, columns: int = 3) -> None:
    """A legend above the axes."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, borderaxespad=0)


def nyquist_of(rate: float | None, unit: str = "sample") -> tuple[float, str]:
    """The Nyquist frequency and its unit."""
    if not rate:
        return 0.5, f"cycles a {unit}"
    return (rate / 2000, "kHz") if rate >= 2000 else (rate / 2, "Hz")


def _trace(ax: Axes, times: np.ndarray, low: np.ndarray, high: np.ndarray, color: Any, width: float) -> None:
    if np.array_equal(low, high, equal_nan=True):
        ax.plot(times, low, color=color, linewidth=width)
    else:
        ax.fill_between(times, low, high, color=color, linewidth=0.4)


def draw_envelope(
    ax: Axes,
    samples: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    band: tuple[np.ndarray, np.ndarray] | None,
    rate: float | None,
    color: Any,
    label: str = "",
) -> None:
    """A signal's least and greatest values from each of `samples` on, inside those of its `band`."""
    times = clock(ax, samples, rate)
    if band is not None:
        ax.fill_between(times, *band, color=color, alpha=0.3, linewidth=0, label=label)
    _trace(ax, times, low, high, color, 0.8)


def _labels(names: Sequence[str]) -> list[str]:
    """Short, printable, and safe from being read as mathematics. The end of a name tells most."""
    printable = ["".join(char if char.isprintable() else "?" for char in name) for name in names]
    short = [name if len(name) <= _LONGEST_LABEL else "…" + name[1 - _LONGEST_LABEL :] for name in printable]
    return [name.replace("$", r"\$") for name in short]


def draw_stack(
    ax: Axes, samples: np.ndarray, low: np.ndarray, high: np.ndarray, names: Sequence[str], rate: float | None
) -> None:
    """Envelopes (points, channels), one under another, each scaled to fill its row."""
    times = clock(ax, samples, rate)
    for row, (under, over) in enumerate(zip(low.T, high.T, strict=True)):
        if np.isfinite(under).any():
            # A lone spike may run into the next rows, so that it does not flatten its own.
            least, most = np.nanquantile(under, 0.005), np.nanquantile(over, 0.995)
            under, over = (
                row - 0.9 * (each - (least + most) / 2) / (most - least or 1) for each in (under, over)
            )
            _trace(ax, times, under, over, "0.25" if row % 2 else "0.45", 0.5)
    ax.set_yticks(range(len(names)), _labels(names), fontsize=7.5)
    ax.set_ylim(len(names) - 0.4, -0.6)


def draw_spectrogram(ax: Axes, decibels: np.ndarray, samples: int, rate: float | None, top: float) -> None:
    """Levels (bins, frames) over that many `samples`, through 70 dB below `top`."""
    nyquist, unit = nyquist_of(rate)
    extent = (0, float(clock(ax, np.array(samples), rate)), 0, nyquist)
    ax.imshow(decibels, "magma", origin="lower", aspect="auto", extent=extent, vmin=top - _RANGE_DB, vmax=top)
    ax.set_ylabel(unit)


def draw_spectra(ax: Axes, lines: Mapping[str, np.ndarray], frame: int, rate: float | None) -> None:
    """Power densities (bins,) of frames of that length, by their colours."""
    nyquist, unit = nyquist_of(rate)
    decibels = 10 * np.log10(np.stack(list(lines.values())) + 1e-300)
    for color, line in zip(lines, decibels, strict=True):
        ax.plot(2 * nyquist * np.fft.rfftfreq(frame)[1:], line[1:], color=color, linewidth=0.9)
    ax.set(xlabel=unit, ylabel="dB", xlim=(0, nyquist))
    ax.set_ylim(max(decibels.min(), decibels.max() - 100) - 3, decibels.max() + 3)


def draw_weights(ax: Axes, bars: Mapping[str, np.ndarray], names: Sequence[str], most_labels: int) -> None:
    """A bar for each channel and each of `bars` (channels,), by their colours."""
    places, width = np.arange(len(names)), 0.8 / len(bars)
    for index, (color, heights) in enumerate(bars.items()):
        edges = (places[:, None] - 0.4 + width * np.array([index, index + 1])).ravel()
        ax.stairs(np.c_[heights, 0 * heights].ravel()[:-1], edges, fill=True, color=color)
    ax.axhline(0, color="black", linewidth=0.5)
    every, labels = -(-len(names) // most_labels), _labels(names)
    upright = sum(len(label) + 1 for label in labels[::every]) > 44
    ax.set_xticks(places[::every], [label[-6:] for label in labels[::every]] if upright else labels[::every])
    ax.tick_params("x", rotation=90 * upright, labelsize=7)
    ax.use_sticky_edges = False


def draw_levels(
    ax: Axes,
    samples: np.ndarray,
    power: np.ndarray,
    left: np.ndarray,
    rate: float | None,
    noise: float | None,
) -> None:
    """The input's `power` from each of `samples` on, what is `left` of it, and the model's `noise` level."""
    times = clock(ax, samples, rate)
    for values, label, color in ((power, "input", _GREY), (left, "left over", "C3")):
        decibels = 10 * np.log10(np.where(values > 0, values, np.nan))
        ax.plot(times, decibels, color=color, linewidth=0.8, label=label)
    if noise:
        ax.axhline(20 * np.log10(noise), color="black", linestyle="--", linewidth=1, label="model's noise")
    ax.set_ylabel("dB")
    legend(ax)
