"""Speech mixtures with known answers, and other tools to separate them. See separation.py."""

import resource
import subprocess
import sys
import tempfile
import time
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import ShortTimeFFT, lfilter, resample_poly
from scipy.signal.windows import hann

from ppl_bss.dsp.stft import istft
from ppl_bss.separation.identification import variances
from ppl_bss.separation.identification.filters import steering_of
from ppl_bss.separation.identification.whittle import Frames

RATE = 8000


@dataclass
class Case:
    """`images` (samples, sources) is each source at sensor 1. `filters` is (sensors, sources, taps)."""

    mixture: np.ndarray
    images: np.ndarray
    rate: int
    filters: np.ndarray | None = None


def read_case(folder):
    """A folder with mix.wav and truth.wav, and optionally filters.npy."""
    mixture, rate = soundfile.read(folder / "mix.wav", always_2d=True)
    filters = np.load(folder / "filters.npy") if (folder / "filters.npy").exists() else None
    return Case(mixture, soundfile.read(folder / "truth.wav", always_2d=True)[0], rate, filters)


def _drawn_files(folder, count, rng):
    paths = sorted(Path(folder).glob("*.wav"))
    if len(paths) < count:
        raise SystemExit(f"{folder} needs at least {count} WAV files")
    files = (soundfile.read(paths[k], always_2d=True) for k in rng.permutation(len(paths))[:count])
    return [resample_poly(samples, RATE, rate) for samples, rate in files]


def with_clicks(y, rng):
    """A click of twice the signal's level in 1% of the values."""
    return y + (rng.random(y.shape) < 0.01) * 2 * y.std() * rng.normal(size=y.shape)


def make_case(family, seed, speech, heads=None, seconds=None):
    """`family` is KIND-SOURCESxSENSORS, with the kind short, moving, head, clicks, half or upsampled."""
    kind, sizes = family.split("-")
    sources, sensors = map(int, sizes.split("x"))
    rng = np.random.default_rng([zlib.crc32(family.encode()), seed])
    length = int(RATE * (seconds or {"moving": 6, "half": 0.5}.get(kind, 3)))
    dry = [
        np.resize(clip[rng.integers(max(len(clip) - length, 1)) :, 0], length)
        for clip in _drawn_files(speech, sources, rng)
    ]

    def draw_filters():
        if kind == "head":
            return np.stack([pair.T for pair in _drawn_files(heads, sources, rng)], 1)
        fade = np.exp(-np.linspace(0, 5 / 3, rng.integers(6, 11), endpoint=False))
        return fade * rng.standard_normal((sensors, sources, len(fade)))

    def heard_through(filters):
        return np.array(
            [[lfilter(h, 1, s / s.std()) for h, s in zip(row, dry, strict=True)] for row in filters]
        )

    filters = draw_filters()
    heard = heard_through(filters)
    if kind == "moving":
        turn = np.exp(1j * np.radians(60) * np.arange(length) / length)
        heard, filters = turn.real * heard + turn.imag * heard_through(draw_filters()), None
    clean = heard.sum(1).T
    mixture = clean + clean.std() * (0.1 if sources > 1 else 0.1**0.5) * rng.standard_normal(clean.shape)
    if kind == "clicks":
        mixture = with_clicks(mixture, rng)
    if kind == "upsampled":
        return Case(resample_poly(mixture, 6, 1), resample_poly(heard[0].T, 6, 1), 6 * RATE)
    return Case(mixture, heard[0].T, RATE, filters)


def with_known_filters(case):
    """A Wiener filter that knows the channel and the noise level, and estimates the sources' spectra."""
    level, frame, length = case.mixture.std(), 256, len(case.mixture)
    noise = np.var(case.mixture[:, 0] - case.images.sum(1)) / level**2
    frames = Frames.of(case.mixture / level, frame, noise)
    steering = steering_of(case.filters[None], frames, 1)
    images = (steering[0] * variances.settle(frames, steering, 12).mean).swapaxes(0, 1)
    return istft(images, 2)[frame // 2 :][:length]


def time_command(mixture, rate, sources, score):
    """Times the whole of `ppl-bss separate` twice, since the first run may have to compile."""
    with tempfile.TemporaryDirectory() as folder:
        mix, out = Path(folder, "mix.wav"), Path(folder, "out")
        soundfile.write(mix, 0.7 * mixture / np.abs(mixture).max(), rate, "PCM_16")
        command = [sys.executable, "-m", "ppl_bss", "separate", mix, "-n", str(sources), "-o", out, "--force"]
        for cache in ("as found", "warm"):
            before, began = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.monotonic()
            subprocess.run(command, check=True, capture_output=True)
            wall, cpu = (
                time.monotonic() - began,
                sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before,
            )
            found = np.stack([soundfile.read(path)[0] for path in sorted(out.glob("source_*.wav"))], 1)
            print(
                f"cache {cache}: {cpu:.1f} s of CPU, {wall:.1f} s in all, {score(found):.1f} dB", flush=True
            )


def peer_outputs(case):
    """The outputs of pyroomacoustics' methods, 50 iterations each, at two frame lengths."""
    from pyroomacoustics import bss

    sources, sensors = case.images.shape[1], case.mixture.shape[1]
    methods = {"AuxIVA": (bss.auxiva, {}), "FastMNMF2": (bss.fastmnmf2, {"n_components": 4})}
    methods |= {"ILRMA": (bss.ilrma, {})} if sources == sensors else {}
    for frame in (256, 512):
        transform = ShortTimeFFT(hann(frame, sym=False), frame // 4, case.rate)
        spectra = transform.stft(case.mixture.T).T
        for name, (method, options) in methods.items():
            np.random.seed(0)
            separated = method(spectra, n_src=sources, n_iter=50, **options)
            yield f"{name} {frame}", transform.istft(separated.T, k1=len(case.mixture)).T
