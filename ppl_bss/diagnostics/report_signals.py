"""The report's figures and players of the input and the sources."""

import base64
import io
import wave
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ppl_bss.diagnostics import drawing, plots
from ppl_bss.diagnostics.report_overview import Overview, finite, overview
from ppl_bss.io.recording import AUDIO_RATE, Signal

_AUDIBLE = (AUDIO_RATE, 192_000)
_PLAYED_SECONDS, _PLAYED_SAMPLES, _PASSAGES = 20, 1_000_000, 5
"""A player holds at most this much. Of a longer recording, it holds that many passages."""

_SOUND_DETAIL, _SENSOR_DETAIL, _SENSOR_DETAIL_SECONDS = 80, 600, 4
_MOST_LABELS = 16
_WIDTH, _HEIGHT, _ROW, _DPI = 3.7, 2.0, 0.17, 160
"""In inches: as wide as a phone, so that the text is legible there."""


@dataclass(frozen=True)
class Figure:
    """An embedded image, with its size in pixels."""

    caption: str
    image: str
    width: int
    height: int


@dataclass(frozen=True)
class Track:
    """One signal's heading, player and figures."""

    name: str
    audio: str | None
    figures: list[Figure]


def _embedded(kind: str, content: io.BytesIO) -> str:
    return f"data:{kind};base64,{base64.b64encode(content.getbuffer()).decode()}"


def _new_axes(rows: int, wide: float) -> Any:
    import matplotlib.figure
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    # Fitting the margins would be slow, so they are fixed, in inches.
    left, bottom, right, top = (0.72 if rows else 0.54), 0.43, 0.11, (0.08 if rows else 0.22)
    width, height = wide * _WIDTH, bottom + top + _ROW * max(rows, 4) if rows else _HEIGHT
    sheet = FigureCanvasAgg(matplotlib.figure.Figure((width, height), dpi=_DPI)).figure
    ax = sheet.add_axes(
        (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    )
    ax.locator_params(nbins=round(5 * wide))
    return ax


def figure(
    caption: str,
    draw: Callable[[Any], Any],
    *,
    rows: int = 0,
    wide: float = 1,
    used: dict[str, Any] | None = None,
) -> Figure:
    """What `draw` puts on one pair of axes.

    Args:
        caption: Shown above it.
        draw: Called with the axes.
        rows: If given, it is tall enough for that many labelled rows.
        wide: Its width, in usual widths.
        used: The axes of earlier figures, by caption. Making the ticks anew takes as long as drawing.
    """
    used, content = {} if used is None else used, io.BytesIO()
    if caption not in used:
        used[caption] = _new_axes(rows, wide)
    draw(ax := used[caption])
    ax.figure.canvas.print_png(content, metadata={"Software": None}, pil_kwargs={"compress_level": 2})
    for artist in (*ax.lines, *ax.collections, *ax.patches):
        artist.remove()
    ax.relim()
    return Figure(caption, _embedded("image/png", content), *ax.figure.canvas.get_width_height())


def is_sound(rate: float | None) -> bool:
    """Whether a recording at this rate is played and described as sound."""
    return rate is not None and _AUDIBLE[0] <= rate <= _AUDIBLE[1]


def _audio(signal: np.ndarray, rate: float) -> str:
    content = io.BytesIO()
    with wave.open(content, "wb") as file:
        file.setparams((1, 2, round(rate), 0, "NONE", ""))
        file.writeframes((signal * 32767).round().astype(np.int16).tobytes())
    return _embedded("audio/wav", content)


class Signals:
    """Draws the input (samples, channels) and a result's sources, which are given at the channel `reference`.

    All players have one gain and all spectrograms one scale, so that levels can be compared.
    """

    def __init__(
        self, mixture: Signal, result: Any, names: Sequence[str], mixing: np.ndarray | None, reference: int
    ) -> None:
        self._mixture, self._result, self._names, self._rate = mixture, result, list(names), result.rate
        self._seen: Overview = overview(mixture, result.sources, result.source_sd, self._rate, reference)
        self._samples, self._channels, self._count = len(mixture), len(names), result.sources.shape[1]
        self._mixing, self._reference = mixing, reference
        self._used: dict[str, Any] = {}

    def passages(self) -> list[tuple[int, int]]:
        """What the players hold: all, or from each part the passage that adds most of the sources."""
        if not is_sound(self._rate):
            return []
        budget = min(round(_PLAYED_SECONDS * self._rate), _PLAYED_SAMPLES)
        if self._samples <= budget:
            return [(0, self._samples)]
        starts, length = self._seen.starts, budget // _PASSAGES
        power = np.nan_to_num(self._seen.power[:, self._channels :])
        running = np.r_[0 * power[:1], power.cumsum(0)] / (power.sum(0) + 1e-300)
        shares = running[np.searchsorted(starts, starts + length)] - running[:-1]
        found, heard = [], np.zeros(self._count)
        for part in np.array_split(np.arange(len(starts)), _PASSAGES):
            end = starts[part[-1] + 1] if part[-1] + 1 < len(starts) else self._samples
            part = part[: max(np.sum(starts[part] + length <= end), 1)]
            best = part[np.sqrt(heard + shares[part]).sum(1).argmax()]
            found.append((int(starts[best]), int(min(starts[best] + length, end))))
            heard += shares[best]
        return found

    def _players(self) -> list[str | None]:
        offsets = self._seen.offsets[: self._channels]
        pieces = [
            np.c_[
                (finite(self._mixture, *span) - offsets)[:, self._reference],
                finite(self._result.sources, *span),
            ]
            for span in self.passages()
        ]
        if not pieces:
            return [None] * (1 + self._count)
        played = np.nan_to_num(np.concatenate(pieces))
        return [_audio(0.9 * each / (np.abs(played).max() or 1.0), self._rate) for each in played.T]

    def _passage(self, merit: np.ndarray) -> tuple[int, int]:
        """The samples of a close view, in the column of highest `merit`."""
        length = _SENSOR_DETAIL
        if self._rate:
            length = int(np.clip(_SENSOR_DETAIL_SECONDS * self._rate, _SENSOR_DETAIL / 4, 8 * _SENSOR_DETAIL))
        length = min(_SOUND_DETAIL if is_sound(self._rate) else length, self._samples)
        edges, column = np.r_[self._seen.starts, self._samples], np.nan_to_num(merit, nan=-np.inf).argmax()
        first = int(np.clip((edges[column] + edges[column + 1] - length) // 2, 0, self._samples - length))
        return first, first + length

    def inputs(self) -> list[Figure]:
        """Every channel, over the whole recording and, if it is not sound, closely."""
        seen, rate, channels = self._seen, self._rate, slice(self._channels)
        views = [("All of it", seen.starts, seen.low[:, channels], seen.high[:, channels])]
        if not is_sound(rate) and len(seen.starts) < self._samples:
            first, last = self._passage(-np.abs(seen.starts - self._samples / 2))
            close = finite(self._mixture, first, last)
            views.append(("From the middle", np.arange(first, last), close, close))
        return [
            figure(
                f"{caption}. Each channel has its own scale.",
                partial(
                    drawing.draw_stack, samples=samples, low=low, high=high, names=self._names, rate=rate
                ),
                rows=self._channels,
                wide=3 / len(views),
            )
            for caption, samples, low, high in views
        ]

    def timeline(self, turns: Sequence[Any]) -> Figure:
        """Who spoke when."""
        seconds = self._samples / self._rate if self._rate else None
        return figure(
            "Each bar is a turn of the talker in that source.",
            lambda ax: plots.plot_activity(turns, self._count, seconds, ax=ax),
            rows=2 * self._count,
            wide=3,
        )

    def _source(self, k: int) -> list[Figure]:
        seen, rate, color, own = self._seen, self._rate, f"C{k}", self._channels + k
        band = (seen.band_low[:, k], seen.band_high[:, k])
        banded, merit = bool(np.isfinite(band).any()), seen.power[:, own]
        if quiet := banded and is_sound(rate):
            # Where the signal is a few times its uncertainty, both can be seen.
            merit = -np.abs(np.log((merit + 1e-300) / (6 * (band[1] - seen.high[:, own]) ** 2 + 1e-200)))
        first, last = self._passage(merit)
        mean, sd = (
            finite(each, first, last)[:, k] for each in (self._result.sources, self._result.source_sd)
        )
        figures = [
            figure(
                "Waveform" + ", in its 90% credible band" * banded,
                lambda ax: drawing.draw_envelope(
                    ax,
                    seen.starts,
                    seen.low[:, own],
                    seen.high[:, own],
                    band if banded else None,
                    rate,
                    color,
                ),
                used=self._used,
            ),
            figure(
                "A quiet passage, where the band shows" if quiet else "Around its largest values",
                lambda ax: plots.plot_waveform(mean, sd, rate, start=first, color=color, ax=ax),
                used=self._used,
            ),
        ]
        if is_sound(rate):
            return [*figures, self._spectrogram(1 + k)]
        return [*figures, self._spectrum("Spectrum, and in grey the input's", [k]), self._weights([k])]

    def _spectrogram(self, index: int) -> Figure:
        decibels = 10 * np.log10(self._seen.spectrogram + 1e-300)
        return figure(
            "Spectrogram; brighter is louder, over 70 dB",
            lambda ax: drawing.draw_spectrogram(
                ax, decibels[:, index].T, self._samples, self._rate, decibels.max()
            ),
        )

    def _spectrum(self, caption: str, sources: Sequence[int]) -> Figure:
        power = self._seen.spectrogram.mean(0)
        lines = {"0.7": power[0]} | {f"C{k}": power[1 + k] for k in sources}
        return figure(
            caption, lambda ax: drawing.draw_spectra(ax, lines, self._seen.frame, self._rate), used=self._used
        )

    def _weights(self, sources: Sequence[int]) -> Figure:
        if self._mixing is None:
            caption, weights = "Gain at each channel, against the reference's", self._seen.gains
            weights = weights / (weights[self._reference] + 1e-300)
        else:
            caption, weights = "Weight at each channel", self._mixing
        bars = {f"C{k}": weights[:, k] for k in sources}
        return figure(
            caption, lambda ax: drawing.draw_weights(ax, bars, self._names, _MOST_LABELS), used=self._used
        )

    def tracks(self, input_name: str) -> list[Track]:
        """The sources; for sound, after the reference channel and a comparison of them all."""
        players = self._players()
        tracks = [Track(f"Source {k + 1}", players[1 + k], self._source(k)) for k in range(self._count)]
        if not is_sound(self._rate):
            return tracks
        everyone = range(self._count)
        figures = [
            self._spectrum("Spectra: the input in grey, and each source in its colour", everyone),
            self._weights(everyone),
            self._spectrogram(0),
        ]
        return [Track(input_name, players[0], figures), *tracks]

    def levels(self, noise: float | None) -> Figure:
        """The reference channel's level, and what the sources leave of it."""
        seen, left = self._seen, "noise and late echoes" if is_sound(self._rate) else "noise, drift and hum"
        return figure(
            f"The input's level, and what is left when the sources are taken out: {left}.",
            lambda ax: drawing.draw_levels(
                ax, seen.starts, seen.power[:, self._reference], seen.left_over, self._rate, noise
            ),
        )
