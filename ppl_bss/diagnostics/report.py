"""report.html: one page, with no scripts and nothing to fetch, that says whether to trust a separation."""

import base64
import io
import os
import wave
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np

from ppl_bss._archive import Archive
from ppl_bss.diagnostics import adequacy, plots
from ppl_bss.diagnostics.archives import archive_of
from ppl_bss.diagnostics.verdict import Diagnosis, diagnose
from ppl_bss.io import atomic_path
from ppl_bss.io.recording import AUDIO_RATE

_SECONDS, _SAMPLES = 20, 1_000_000
"""The page shows and plays this much of a sound, and at most this many samples of anything."""

_AUDIBLE = (AUDIO_RATE, 192_000)
_DETAIL = 80
_STYLE = {
    "font.size": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "legend.handlelength": 1.2,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.4,
}
_SETTINGS = {
    "model": "Model",
    "model_reason": "Why this model",
    "inference": "Recipe",
    "num_sources": "Sources",
    "taps": "Taps",
    "ar_order": "AR order",
    "noise": "Noise (standard deviation)",
    "drift": "Channel drift",
    "particles": "Particles",
    "chains": "Chains",
    "lag": "Smoothing lag",
    "working_rate": "Steps a second",
    "seed": "Seed",
}


@dataclass(frozen=True)
class _Figure:
    caption: str
    image: str


@dataclass(frozen=True)
class _Track:
    name: str
    audio: str | None
    figures: list[_Figure]


def _embedded(kind: str, content: io.BytesIO) -> str:
    return f"data:{kind};base64,{base64.b64encode(content.getbuffer()).decode()}"


def _figure(caption: str, draw: Callable[[Any], Any]) -> _Figure:
    """As wide as a phone, so that its text is legible there. Fitting the margins would be slow."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure, content = Figure((3.7, 2.0), dpi=180), io.BytesIO()
    ax = figure.add_axes((0.145, 0.215, 0.825, 0.675))
    ax.locator_params(nbins=5)
    draw(ax)
    FigureCanvasAgg(figure).print_png(content, metadata={"Software": None}, pil_kwargs={"compress_level": 2})
    return _Figure(caption, _embedded("image/png", content))


def _audio(signal: np.ndarray, rate: float) -> str:
    content = io.BytesIO()
    with wave.open(content, "wb") as file:
        file.setparams((1, 2, round(rate), 0, "NONE", ""))
        file.writeframes((np.nan_to_num(signal) * 32767).round().astype(np.int16).tobytes())
    return _embedded("audio/wav", content)


def _is_audible(rate: float | None) -> bool:
    return rate is not None and _AUDIBLE[0] <= rate <= _AUDIBLE[1]


def _detail(mean: np.ndarray, sd: np.ndarray | None) -> slice:
    """A few samples where the signal is about four times its uncertainty, or else where it is loudest."""
    starts = np.arange(0, max(len(mean) - _DETAIL + 1, 1), _DETAIL)
    merit = np.add.reduceat(np.nan_to_num(mean) ** 2, starts)
    if sd is not None:
        merit = -np.abs(
            np.log((merit + 1e-300) / (16 * np.add.reduceat(np.nan_to_num(sd) ** 2, starts) + 1e-200))
        )
    first = int(starts[merit.argmax()])
    return slice(first, first + _DETAIL)


class _Tracks:
    """Gives all players one gain and all spectrograms one scale, so that levels can be compared."""

    def __init__(self, signals: np.ndarray, rate: float | None) -> None:
        self.rate, self.peak = rate, float(np.abs(np.nan_to_num(signals)).max()) or 1.0
        self.loudest: float | None = None

    def track(self, name: str, mean: np.ndarray, sd: np.ndarray | None, color: str) -> _Track:
        rate, banded = self.rate, sd is not None and bool(np.isfinite(sd).any())
        near = _detail(mean, sd if banded else None)

        def detail(ax: Any) -> None:
            plots.plot_waveform(
                mean[near], None if sd is None else sd[near], rate, start=near.start, color=color, ax=ax
            )

        def spectrogram(ax: Any) -> None:
            self.loudest = (
                plots.plot_spectrogram(mean, rate, loudest=self.loudest, ax=ax).images[0].get_clim()[1]
            )

        figures = [
            _figure(
                "Waveform" + ", in its 90% credible band" * banded,
                lambda ax: plots.plot_waveform(mean, sd, rate, color=color, ax=ax),
            ),
            _figure("A quiet passage, where the band shows" if banded else "The loudest passage", detail),
            _figure("Spectrogram; brighter is louder, over 70 dB", spectrogram),
        ]
        audio = _audio(0.9 * mean / self.peak, rate) if rate and _is_audible(rate) else None
        return _Track(name, audio, figures)


def _spoken(name: object) -> str:
    return f"channel {name}" if str(name).isdigit() else str(name)


def _channel_figures(archive: Archive, sensor_name: str) -> list[_Figure]:
    channel = archive.variables("posterior").get("h")
    if channel is None or channel.dims[2:] != ("time", "sensor", "source", "tap"):
        return []
    labels = [str(label) for label in archive.groups["posterior"]["sensor"].values]
    sensor = labels.index(sensor_name) if sensor_name in labels else 0
    name = _spoken(sensor_name) if sensor_name in labels else "the first sensor"
    return [
        _figure(
            f"From source {source + 1} to {name}. Later is darker; a single line is a still channel.",
            lambda ax, source=source: plots.plot_channel(archive, sensor, source, ax=ax),  # type: ignore[misc]
        )
        for source in range(channel.values.shape[4])
    ]


def _inference_figures(archive: Archive) -> list[_Figure]:
    pit = adequacy.transforms(archive)
    forecast = pit is not None and bool(np.isfinite(pit).any())
    wanted: list[tuple[bool, Any, str]] = [
        (
            "sample_stats" in archive.groups,
            plots.plot_ess,
            "Effective sample size (ESS): how many particles share the weight.",
        ),
        (
            archive.recall("engine", {}).get("chains", 1) > 1,
            plots.plot_evidence,
            "Each chain's running log evidence. A line that falls away is a lost chain.",
        ),
        (forecast, plots.plot_calibration, "Where each sample fell in its forecast. Flat is right."),
        (
            forecast,
            plots.plot_whiteness,
            "How much of the forecast errors earlier errors explain. Little is right.",
        ),
    ]
    return [
        _figure(caption, lambda ax, plot=plot: plot(archive, ax=ax))  # type: ignore[misc]
        for possible, plot, caption in wanted
        if possible
    ]


def _length(samples: float, rate: float | None) -> str:
    return f"{samples / rate:,.1f} s" if rate else f"{samples:,.0f} samples"


def _settings(settings: dict[str, Any]) -> list[tuple[str, str]]:
    def shown(key: str) -> str:
        value = f"{settings[key]:.4g}" if isinstance(settings[key], float) else str(settings[key])
        return value + " (estimated)" * (key in settings.get("estimated", ()))

    return [(label, shown(key)) for key, label in _SETTINGS.items() if settings.get(key) is not None]


def _sensor_noise(settings: dict[str, Any], archive: Archive) -> list[tuple[str, str]]:
    """Each sensor's name and noise level. The model sees each sensor scaled to the same noise."""
    labels = archive.groups.get("observed_data", {}).get("sensor")
    if labels is None or not settings.get("noise") or "sensor_levels" not in settings:
        return []
    decibels = 20 * np.log10(settings["noise"] * np.array(settings["sensor_levels"]) / settings["level"])
    names = labels.values if labels.values.dtype.kind in "UO" else [f"sensor {k + 1}" for k in labels.values]
    return [(_spoken(name), f"{level:z.1f} dB") for name, level in zip(names, decibels, strict=True)]


def write_report(
    path: str | os.PathLike[str],
    result: Any,
    mixture: Any,
    *,
    archive: Archive | None = None,
    names: Sequence[str] | None = None,
    title: str = "",
    command: str = "",
    total_samples: int | None = None,
) -> Diagnosis:
    """Writes the page for the `result` of `separate`, and returns its verdict.

    Args:
        mixture: The input, (samples, sensors) with the reference sensor first, or that sensor alone.
        archive: What `write_posterior` returned, to save exporting the run again.
        names: Of the columns of `mixture`.
        total_samples: The recording's length, if `result` and `mixture` hold only its opening.
    """
    import jinja2
    import matplotlib

    mixture, rate, settings = np.asarray(mixture), result.rate, result.settings
    if mixture.ndim not in (1, 2) or len(mixture) != len(result.sources):
        raise ValueError(f"mixture must be ({len(result.sources)} samples, sensors), not {mixture.shape}.")
    archive = archive or archive_of(result, names)
    diagnosis, total = diagnose(archive), total_samples or len(mixture)
    shown = min(len(mixture), _SAMPLES, round(_SECONDS * rate) if _is_audible(rate) else _SAMPLES)
    heard, sources = mixture[:shown].reshape(shown, -1)[:, 0].astype(float), result.sources[:shown]
    heard -= np.nanmean(heard) if np.isfinite(heard).any() else 0
    sensor = str(names[0]) if names else "the reference sensor"

    # A user's own style, such as text set by LaTeX, must not reach the page.
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)  # type: ignore[arg-type]
        drawer = _Tracks(np.column_stack([heard, sources]), rate)
        tracks = [drawer.track(f"Input: {_spoken(sensor)}", heard, None, "0.35")] + [
            drawer.track(f"Source {k + 1}", source, result.source_sd[:shown, k], f"C{k}")
            for k, source in enumerate(sources.T)
        ]
        levels = _figure(
            "The input's level, and what is left when the sources are taken out: noise and late echoes.",
            lambda ax: plots.plot_levels(heard, sources, rate, noise=settings.get("noise"), ax=ax),
        )
        channels, inference = _channel_figures(archive, sensor), _inference_figures(archive)

    template = files(__package__).joinpath("report.html.j2").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string(template).render(
        title=title,
        diagnosis=diagnosis,
        length=_length(total, rate),
        shown=_length(shown, rate) if shown < total else None,
        covered=_length(archive.attrs["steps"], settings.get("working_rate")) if inference else None,
        tracks=tracks,
        levels=levels,
        channels=channels,
        inference=inference,
        sensor_noise=_sensor_noise(settings, archive),
        settings=_settings(settings),
        command=command,
        attrs=archive.attrs,
    )
    with atomic_path(os.fspath(path)) as temporary:
        temporary.write_text(page, "utf-8", "replace")
    return diagnosis
