"""Separates a recording from Python, and writes each source.

    python examples/separate_wav.py [RECORDING SOURCES [FOLDER]]

Without arguments it mixes two synthetic talkers. For a long file, `ppl-bss separate` needs less memory.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from ppl_bss.io import open_recording, write_audio
from ppl_bss.models.synthetic_speech import synthetic_speech
from ppl_bss.separation import separate


def main(path=None, num_sources=2, folder=None):
    folder = Path(folder or tempfile.mkdtemp(prefix="sources-"))
    folder.mkdir(parents=True, exist_ok=True)
    if path is None:
        talkers = synthetic_speech(8000, 2)
        direct, echo = [[1, 0.6, -0.3], [0.7, -1, 0.5]], [[0, 0.4, 0.5], [0.3, 0, 1]]
        mixture = talkers @ direct + np.roll(talkers, 2, 0) @ echo
        mixture += 0.1 * np.random.default_rng(0).normal(size=mixture.shape)
        write_audio(path := folder / "mix.wav", 0.05 * mixture, 8000)

    recording = open_recording(path)
    print("read", recording.description)
    result = separate(recording, int(num_sources))
    for warning in result.warnings:
        print("warning:", warning)

    low, high = result.limits(0.9)
    for k, source in enumerate(result.sources.T):
        target = folder / f"source_{k + 1}.wav"
        write_audio(target, source, recording.rate)
        print(f"{target}: RMS {source.std():.3g}, 90% band ±{np.mean(high - low, 0)[k] / 2:.2g}")


if __name__ == "__main__":
    main(*sys.argv[1:])
