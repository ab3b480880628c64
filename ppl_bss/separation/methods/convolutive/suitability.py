"""When the convolutive method runs."""

from ppl_bss.models.speech import SpeechChannelSpec, SpeechSourceSpec
from ppl_bss.separation.method import Request, Suitability
from ppl_bss.separation.preprocess.rates import choose_factor


def claim(request: Request) -> int:
    spec = getattr(request.model, "spec", None)
    source, channel = getattr(spec, "source", None), getattr(spec, "channel", None)
    return 2 * (isinstance(source, SpeechSourceSpec) and isinstance(channel, SpeechChannelSpec))


def offer(request: Request) -> Suitability:
    return Suitability("speech", 0, "there is no late reverberation, and the sources are not steady")


def decimation(request: Request) -> int:
    return choose_factor(request.excerpt, request.options.rate)
