"""Whitens the sensors, and lets the demixer settle on the excerpt."""

from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.separation.method import Request
from ppl_bss.separation.methods.demixers.separator import DemixerSeparator, DemixerSettings, project

# The excerpt is replayed up to about this length, so that the output is separated from its first sample.
WARM_UP_SAMPLES = 120_000
_MODEL_OPTIONS = ("taps", "ar_order", "noise", "drift", "particles", "lag", "chains")


def initialise(request: Request) -> DemixerSeparator:
    excerpt, options, spec = request.excerpt, request.options, request.recipe.demixer
    assert spec is not None
    sources, sensors = options.num_sources, excerpt.shape[1]
    if sources is None or not 2 <= sources <= sensors:
        raise InputError(
            f"The {spec.method} demixer needs at least 2 sources and a sensor for each, but there are "
            f"{sources} sources and {sensors} usable sensors. Use the default recipe."
        )
    unused = [name for name in _MODEL_OPTIONS if getattr(options, name) is not None]
    unused += ["model"] if options.model != "auto" else []
    if unused:
        raise ValueError(f"The {spec.method} demixer has no model or particles: drop {', '.join(unused)}.")
    complete = excerpt[np.isfinite(excerpt).all(1)]
    powers, directions = np.linalg.eigh(complete.T @ complete / max(len(complete), 1))
    if not powers[-sources] > 1e-12 * powers[-1]:
        raise InputError(f"The sensors hold fewer than {sources} independent signals. Ask for fewer sources.")
    whitening = (directions[:, -sources:] / np.sqrt(powers[-sources:])).T[::-1].copy()

    level = float(np.sqrt(powers.mean()))
    own = request.common_settings() | dict[str, Any](num_sources=sources, level=level, estimated=[])
    settings = DemixerSettings(**own, working_rate=options.rate, recipe=request.recipe, demixer=spec)
    separator = DemixerSeparator(settings=settings, warnings=[], whitening=whitening)
    separator.prepare(None)
    components = project(whitening, complete)
    for _ in range(-(-WARM_UP_SAMPLES // len(components))):
        separator.engine.adapt(components)
    gains = separator.gains(separator.engine.matrix)
    separator.channel = (level * gains / np.linalg.norm(gains, axis=0))[..., None]
    return separator
