"""Separates raw samples from standard input to standard output, with at most 4 ms of latency.

    sox mix.wav -t s16 - | python examples/instant_pipe.py --rate 8000 --channels 2 > sources.raw

Samples are interleaved and little-endian. The output has a channel for each source, and the input's length.
Nothing comes out until the opening has been heard and the channel found in it. The opening is then separated
too, unless `--live` drops it, so that a listener is not left behind by its length.
"""

import argparse
import sys

import numpy as np

from ppl_bss.separation import Options, start

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--rate", type=int, default=8000)
parser.add_argument("--channels", type=int, default=2)
parser.add_argument("--sources", type=int, default=2)
parser.add_argument("--format", choices=["int16", "float32"], default="int16")
parser.add_argument("--opening", type=float, default=3.0, help="seconds in which every source is heard")
parser.add_argument("--live", action="store_true", help="leave the opening out of the output")
args = parser.parse_args()
sample = np.dtype(args.format).newbyteorder("<")


def read(count):
    """Waits for `count` samples of every channel. There are fewer only at the end."""
    size = args.channels * sample.itemsize
    data = sys.stdin.buffer.read(count * size)
    return np.frombuffer(data[: len(data) // size * size], sample).reshape(-1, args.channels).astype(float)


def write(estimate):
    sources = estimate.sources.round().clip(-32768, 32767) if args.format == "int16" else estimate.sources
    sys.stdout.buffer.write(sources.astype(sample).tobytes())
    sys.stdout.buffer.flush()


opening = read(round(args.opening * args.rate))
offsets = opening.sum(0) / max(len(opening), 1)
try:
    separator = start(opening - offsets, Options(args.sources, args.rate, inference="instant"))
except ValueError as error:
    sys.exit(f"error: {error}")
print(f"latency: {1000 * separator.latency / args.rate:.1f} ms", file=sys.stderr)

first = separator.feed(opening - offsets)
if not args.live:
    write(first)
while len(block := read(max(round(0.004 * args.rate), 1))):
    write(separator.feed(block - offsets))
write(separator.flush())
for warning in separator.warnings:
    print("warning:", warning, file=sys.stderr)
