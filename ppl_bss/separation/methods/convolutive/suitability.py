"""When the convolutive method runs."""

from ppl_bss.models.speech import is_speech
from ppl_bss.separation.method import Request, Suitability
from ppl_bss.separation.trials import short_filters


def claim(request: Request) -> int:
    """It serves a model of speech sources and a speech channel."""
    return 2 * is_speech(getattr(request.model, "spec", None))


def offer(request: Request) -> Suitability:
    """Short filters apply to any recording."""
    return Suitability("speech", short_filters, last_resort=request.outgrows_filters)


def decimation(request: Request) -> int:
    """Its cost grows with the square of the taps, so it works at the lowest rate that keeps the sources."""
    return request.rate_factor
