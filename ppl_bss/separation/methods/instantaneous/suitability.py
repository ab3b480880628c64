"""When the instantaneous method runs."""

from ppl_bss.models.instantaneous import InstantaneousModel
from ppl_bss.separation.method import NEEDS_PRIORS, Request, Suitability
from ppl_bss.separation.trials import NO_DELAY_HEAD_START_DB, no_delay


def claim(request: Request) -> int:
    return 2 * isinstance(request.model, InstantaneousModel)


def refusal(request: Request) -> str:
    """Why the method cannot honour the request's options; empty if it can."""
    options, sensors = request.options, request.excerpt.shape[1]
    if request.recipe.names_methods:
        return NEEDS_PRIORS
    if (options.taps or 1) > 1:
        return "the instantaneous model has one tap: leave out --taps, or name another model"
    if options.drift:
        return "the instantaneous model's mixing holds still: leave out --drift, or name another model"
    if (options.num_sources or 1) > sensors:
        return (
            f"the instantaneous model needs a sensor for each source, and the recording has {sensors} usable "
            f"for {options.num_sources} sources: ask for fewer"
        )
    return ""


def offer(request: Request) -> Suitability | None:
    """It applies to data that are not sound, and filters must fit clearly better to be preferred."""
    if request.is_sound:
        return None
    return Suitability("instantaneous", no_delay, NO_DELAY_HEAD_START_DB, refusal(request))
