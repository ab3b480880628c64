"""The room model against its peers, on real speech in simulated rooms.

    python benchmarks/rooms.py --speech FOLDER [--seeds 0 1 2] [--only offline streaming limits minute]

FOLDER holds mono WAV files of different talkers, each over ten seconds long. Scores are BSS Eval SDR in dB
against the dry speech, which forgives a filter of 32 ms. Times are CPU seconds per second of sound.
"""

import argparse
import time
from collections import defaultdict
from functools import partial
from itertools import product
from pathlib import Path

import fast_bss_eval
import numpy as np
import pyroomacoustics as pra
import soundfile
from nara_wpe.wpe import OnlineWPE, wpe
from scipy.signal import ShortTimeFFT, resample_poly
from separation_cases import time_command

from ppl_bss.diagnostics.metrics import si_sdr
from ppl_bss.separation import excerpt_length, separate

RATE, SNR_DB = 16000, 30
ROOMS = [(1, 2, 0.6), (2, 2, 0.3), (2, 4, 0.4)]  # talkers, microphones, reverberation time
STREAMING_TAPS = 22


def read(path, rate):
    clip, own_rate = soundfile.read(path)
    return resample_poly(clip / clip.std(), rate, own_rate)


def record(paths, seed, talkers, microphones, t60, *, seconds=10, rate=RATE):
    """Talkers 1.2 to 1.8 m from a ring 16 cm across, in a room of random size: the mixture and the truth."""
    rng, length = np.random.default_rng([seed, talkers, microphones]), seconds * rate
    size = rng.uniform([5, 4.5, 2.6], [7, 6, 3.2])
    absorption, order = pra.inverse_sabine(t60, size)
    room = pra.ShoeBox(size, fs=rate, materials=pra.Material(absorption), max_order=min(order, 40))
    centre = size[:2] / 2 + rng.uniform(-0.2, 0.2, 2)
    chosen = rng.choice(paths, talkers, replace=False)
    speech = np.stack([np.resize(read(path, rate), length) for path in chosen])
    bearings = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.uniform(1, 2, talkers))
    for signal, bearing in zip(speech, bearings, strict=True):
        place = centre + rng.uniform(1.2, 1.8) * np.array([np.cos(bearing), np.sin(bearing)])
        room.add_source([*place, 1.6], signal=signal)
    ring = pra.circular_2D_array(centre, microphones, 0, 0.08)
    room.add_microphone_array(np.vstack([ring, np.full(microphones, 1.2)]))
    room.simulate()
    heard = room.mic_array.signals.T[:length]
    heard = heard / heard.std() + rng.normal(size=heard.shape) * 10 ** (-SNR_DB / 20)
    return 0.1 * heard, speech.T


def sdr(estimate, truth, rate=RATE):
    return fast_bss_eval.sdr(truth.T, estimate.T, filter_length=round(0.032 * rate)).mean()


def in_bands(signal, frame, method):
    """Applies a method that takes and returns (frames, bands, channels)."""
    transform = ShortTimeFFT.from_window("hann", RATE, frame, frame * 3 // 4)
    return transform.istft(method(transform.stft(signal.T).T).T, k1=len(signal)).T


def offline_wpe(mixture, talkers=1):
    """With our own frames, delay and reach, which serve it better than its defaults."""
    taps = 4 + (36 if talkers == 1 else 20) // mixture.shape[1]

    def method(spectra):
        return np.array([wpe(band, taps, delay=2, psd_context=1) for band in spectra.transpose(1, 2, 0)])

    return in_bands(mixture, 1024, lambda spectra: method(spectra).transpose(2, 0, 1))


class LocalWPE(OnlineWPE):
    """OnlineWPE averages the power over its whole buffer, which is too slow when that is long."""

    def _update_power_block(self):
        self.power = np.mean(np.abs(self.buffer[-2:]) ** 2, (0, 2))


def online_wpe(mixture, taps, kind):
    def method(spectra):
        _, bands, channels = spectra.shape
        # It predicts from its delay and two more frames back, so 0 gives our delay of two.
        online = kind(taps, 0, 0.9999, channel=channels, frequency_bins=bands)
        online.inv_cov *= 0.01  # its prior on the taps is far too wide
        for spectrum in spectra[: excerpt_length(RATE) // 256]:  # our stream learns from this excerpt too
            online.step_frame(spectrum)
        online.buffer[:] = 0
        return np.array([online.step_frame(spectrum) for spectrum in spectra])

    return in_bands(mixture, 1024, method)[:, :1]


def after_wpe(method, talkers, frame, **options):
    def run(mixture):
        np.random.seed(0)  # pyroomacoustics draws its starts from the global generator
        return in_bands(offline_wpe(mixture, talkers), frame, lambda x: method(x, talkers, 50, **options))

    return run


def peers(talkers, microphones):
    """Each peer that can take such a recording, at both frame lengths that suit it."""
    if talkers == 1:
        return {"WPE": lambda mixture: offline_wpe(mixture)[:, :1]}
    methods = {"FastMNMF2": (pra.bss.fastmnmf2, {"n_components": 4})}
    methods |= {"AuxIVA": (pra.bss.auxiva, {})} if talkers <= microphones else {}
    methods |= {"ILRMA": (pra.bss.ilrma, {})} if talkers == microphones else {}
    return {
        f"WPE + {name} {frame}": after_wpe(method, talkers, frame, **options)
        for (name, (method, options)), frame in product(methods.items(), (1024, 2048))
    }


def ours(talkers, rate=RATE, **options):
    return lambda mixture: separate(mixture, talkers, rate, **options).sources


def compare(title, recordings, methods, rate=RATE):
    """Prints each method's mean score, its scores seed by seed, and its least time, which omits compiling."""
    scores, times = defaultdict(list), defaultdict(list)
    for mixture, truth in recordings:
        scores["microphone 1"].append(sdr(mixture[:, [0] * truth.shape[1]], truth, rate))
        for name, method in methods.items():
            begun = time.process_time()
            estimate = method(mixture)
            times[name].append((time.process_time() - begun) * rate / len(mixture))
            scores[name].append(sdr(estimate, truth, rate))
    print(title)
    for name, values in scores.items():
        cost = min(times[name], default=0)
        print(f"  {name:24}{np.mean(values):5.1f} dB  {cost:5.2f} s/s  {np.round(values, 1)}", flush=True)


def offline(paths, seeds):
    for talkers, microphones, t60 in ROOMS:
        methods = {"ppl-bss": ours(talkers), "ppl-bss, streaming": ours(talkers, inference="fast")}
        methods |= peers(talkers, microphones)
        recordings = (record(paths, seed, talkers, microphones, t60) for seed in seeds)
        compare(f"{talkers} talkers, {microphones} microphones, T60 {t60} s", recordings, methods)


def streaming(paths, seeds):
    methods = {"ppl-bss, streaming": ours(1, inference="fast", taps=STREAMING_TAPS)}
    for taps, kind in product((10, STREAMING_TAPS), (OnlineWPE, LocalWPE)):
        methods[f"{kind.__name__}, {taps} taps"] = partial(online_wpe, taps=taps, kind=kind)
    compare("Streaming", (record(paths, seed, *ROOMS[0]) for seed in seeds), methods)


def limits(paths, seeds):
    for title, microphones, seconds, rate in (
        ("Eight microphones", 8, 10, RATE),
        ("Three seconds", 2, 3, RATE),
        ("48 kHz", 2, 10, 48000),
    ):
        recordings = (record(paths, s, 2, microphones, 0.3, seconds=seconds, rate=rate) for s in seeds[:2])
        compare(title, recordings, {"ppl-bss": ours(2, rate)}, rate)
    dry = [read(path, RATE)[: 5 * RATE, None] for path in paths]
    kept = [si_sdr(ours(1, model="room")(speech), speech)[0] for speech in dry]
    print(f"Dry speech through the room model: SI-SDR at least {min(kept):.1f} dB")


def minute(paths, seeds):
    mixture, truth = record(paths, seeds[0], *ROOMS[1], seconds=60)
    time_command(mixture, RATE, 2, lambda found: sdr(found, truth))


def main():
    parts = {part.__name__: part for part in (offline, streaming, limits, minute)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--speech", type=Path, required=True)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    paths = sorted(arguments.speech.glob("*.wav"))
    if len(paths) < 2:
        raise SystemExit(f"{arguments.speech} needs at least two mono WAV files")
    for name in arguments.only:
        parts[name](paths, arguments.seeds)


if __name__ == "__main__":
    main()
