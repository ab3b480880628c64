"""report.html: one page, with no scripts and nothing to fetch, that says whether to trust a separation."""

import os
import re
import warnings
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from ppl_bss._archive import Archive
from ppl_bss.diagnostics import adequacy, plots
from ppl_bss.diagnostics.archives import archive_of
from ppl_bss.diagnostics.report_signals import Figure, Signals, figure, is_sound
from ppl_bss.diagnostics.verdict import Diagnosis, diagnose
from ppl_bss.io import atomic_path
from ppl_bss.io.recording import numbered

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
    "hum": "Hum taken out at",
    "drift_below": "Drift taken out below",
    "particles": "Particles",
    "chains": "Chains",
    "lag": "Smoothing lag",
    "working_rate": "Steps a second",
    "seed": "Seed",
}


def _channel_name(name: object) -> str:
    return f"channel {name}" if str(name).isdigit() else str(name)


def _channel_figures(archive: Archive, sensor_name: str) -> list[Figure]:
    channel = archive.variables("posterior").get("h")
    if channel is None or channel.dims[2:] != ("time", "sensor", "source", "tap"):
        return []
    labels = [str(label) for label in archive.groups["posterior"]["sensor"].values]
    sensor = labels.index(sensor_name) if sensor_name in labels else 0
    name = _channel_name(sensor_name) if sensor_name in labels else "the first sensor"
    return [
        figure(
            f"From source {source + 1} to {name}. Later is darker; a single line is a still channel.",
            lambda ax, source=source: plots.plot_channel(archive, sensor, source, ax=ax),  # type: ignore[misc]
        )
        for source in range(channel.values.shape[4])
    ]


def _inference_figures(archive: Archive) -> list[Figure]:
    forecast = adequacy.transforms(archive) is not None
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
        figure(caption, lambda ax, plot=plot: plot(archive, ax=ax))  # type: ignore[misc]
        for possible, plot, caption in wanted
        if possible
    ]


def _length(samples: float, rate: float | None) -> str:
    return f"{samples / rate:,.1f} s" if rate else f"{samples:,.0f} samples"


def _settings(settings: dict[str, Any], rate: float | None) -> list[tuple[str, str]]:
    def shown(key: str) -> str:
        if key in ("hum", "drift_below"):
            return ", ".join(f"{each:.4g}" for each in np.ravel(settings[key])) + (
                " Hz" if rate else " a sample"
            )
        value = f"{settings[key]:.4g}" if isinstance(settings[key], float) else str(settings[key])
        if key.startswith("model") and not is_sound(rate):
            # The model of short filters is named after its usual input, which this is not.
            value = re.sub(r"(?<!\S)speech(?![^\s,;:])", "short filters", value)
        return value + " (estimated)" * (key in settings.get("estimated", ()))

    return [(label, shown(key)) for key, label in _SETTINGS.items() if settings.get(key) not in (None, [])]


def _sensor_noise(settings: dict[str, Any], archive: Archive) -> list[tuple[str, str]]:
    """Each sensor's name and noise level. The model sees each sensor scaled to the same noise."""
    labels = archive.groups.get("observed_data", {}).get("sensor")
    if labels is None or not settings.get("noise") or "sensor_levels" not in settings:
        return []
    decibels = 20 * np.log10(settings["noise"] * np.array(settings["sensor_levels"]) / settings["level"])
    names = labels.values if labels.values.dtype.kind in "UO" else [f"sensor {k + 1}" for k in labels.values]
    return [(_channel_name(name), f"{level:z.1f} dB") for name, level in zip(names, decibels, strict=True)]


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
    reference: int = 0,
) -> Diagnosis:
    """Writes the page for the `result` of `separate`, and returns its verdict.

    The page spans the whole recording. `mixture` and the result's sources are read a slice at a time, so they
    may live on disk.

    Args:
        path: The file, which appears whole or not at all.
        result: A `Separation`.
        mixture: The input, (samples, channels), or the reference sensor alone.
        archive: What `write_posterior` returned, to save exporting the run again.
        names: Of the columns of `mixture`.
        title: The page's heading.
        command: The command line that reproduces the run.
        total_samples: The recording's length, if `result` and `mixture` hold only its opening.
        reference: The column of `mixture` as which the sources are given.

    Raises:
        ValueError: If `mixture` is not as long as the sources.
        OSError: If the file cannot be written.
    """
    import jinja2
    import matplotlib

    rate, settings, samples = result.rate, result.settings, len(result.sources)
    mixture = (
        mixture if hasattr(mixture, "shape") and not hasattr(mixture, "__array__") else np.asarray(mixture)
    )
    if len(mixture.shape) not in (1, 2) or len(mixture) != samples:
        raise ValueError(f"mixture must be ({samples} samples, sensors), not {mixture.shape}.")
    archive, channels = archive or archive_of(result, names), int(np.prod(mixture.shape[1:]))
    diagnosis, total = diagnose(archive), total_samples or samples
    labels = [*map(str, names or ()), *numbered(channels)[len(names or ()) :]][:channels]
    sensor = labels[reference] if names else "the reference sensor"
    mixing = result.mixing if result.mixing is not None and len(result.mixing) == channels else None

    # A user's own style, such as text set by LaTeX, must not reach the page.
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        signals = Signals(mixture, result, labels, mixing, reference)
        drawn = {
            "timeline": None if result.activity is None else signals.timeline(result.activity),
            "inputs": signals.inputs(),
            "tracks": signals.tracks(f"Input: {_channel_name(sensor)}"),
            "levels": signals.levels(settings.get("noise")),
            "channels": _channel_figures(archive, sensor),
            "inference": _inference_figures(archive),
        }
    passages = [f"{start / rate:,.0f} s" for start, _ in signals.passages()]
    covered = archive.attrs["steps"] if drawn["inference"] else None

    template = files(__package__).joinpath("report.html.j2").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string(template).render(
        title=title,
        diagnosis=diagnosis,
        length=_length(total, rate),
        shown=_length(samples, rate) if samples < total else None,
        covered=covered and _length(covered, settings.get("working_rate")),
        count=result.sources.shape[1],
        sound=is_sound(rate),
        passages=passages if len(passages) > 1 else [],
        reference=_channel_name(sensor),
        **drawn,
        sensor_noise=_sensor_noise(settings, archive),
        settings=_settings(settings, rate),
        command=command,
        attrs=archive.attrs,
    )
    with atomic_path(os.fspath(path)) as temporary:
        temporary.write_text(page, "utf-8", "replace")
    return diagnosis
