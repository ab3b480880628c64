"""What the room method takes: time in proportion to the recording, and memory that does not grow with it."""

from ppl_bss.separation.cost import Cost
from ppl_bss.separation.method import Request

_SECONDS, _BYTES = 4.5e-6, 200
"""For each sample and sensor, of the recording and of its digest, times the square root of the talkers."""
_DIGEST_SECONDS = 49

_USUAL_TALKERS = 3


def cost(request: Request) -> Cost:
    """The expected cost of the whole run."""
    sensors, talkers = request.excerpt.shape[1], request.options.num_sources or _USUAL_TALKERS
    # The spatial covariances come to matter beyond four microphones.
    size = sensors * max(sensors / 4, 1) * talkers**0.5
    held = min(request.samples, _DIGEST_SECONDS * (request.options.rate or 16000))
    return Cost(2 + _SECONDS * request.samples * size, _BYTES * held * sensors * talkers**0.5)
