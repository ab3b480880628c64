"""Separates a live signal in blocks of 20 ms, after listening to its first two seconds.

python examples/stream.py
"""

import numpy as np

from ppl_bss.diagnostics.metrics import assigned_si_sdr
from ppl_bss.models.synthetic_speech import synthetic_speech
from ppl_bss.separation import Options, start

RATE, BLOCK = 8000, 160

rng = np.random.default_rng(0)
talkers, filters = synthetic_speech(3 * RATE, 2), rng.normal(size=(3, 2, 4))
heard = sum(np.roll(talkers, lag, 0)[:, None] * filters[..., lag] for lag in range(4))
microphones = heard.sum(2) + 0.2 * rng.normal(size=(len(talkers), 3))

separator = start(microphones[: 2 * RATE], Options(num_sources=2, rate=RATE, inference="live"))
print(f"latency: {1000 * separator.latency / RATE:.0f} ms")

# The separator takes the recording from its first sample, so the opening is fed too.
played = [separator.feed(microphones[low : low + BLOCK]).sources for low in range(0, len(microphones), BLOCK)]
sources = np.concatenate([*played, separator.flush().sources])

print("SI-SDR of microphone 1:", assigned_si_sdr(microphones[:, [0, 0]], heard[:, 0])[0].round(1), "dB")
print("SI-SDR of the sources: ", assigned_si_sdr(sources, heard[:, 0])[0].round(1), "dB")
for warning in separator.warnings:
    print("warning:", warning)
