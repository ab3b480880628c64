"""Identifies the channel on the excerpt, and sizes the `speech` model to it."""

import numpy as np

from ppl_bss import models
from ppl_bss._errors import InputError
from ppl_bss.separation.identification.counting import burst_limits, bursts
from ppl_bss.separation.identification.identify import choose_frame, identify
from ppl_bss.separation.identification.tracking import KNOT_FRAMES, LEAST_STEP
from ppl_bss.separation.method import NEEDS_PRIORS, Request
from ppl_bss.separation.methods.convolutive.prior_means import choose_order
from ppl_bss.separation.methods.convolutive.separator import ConvolutiveSeparator, ConvolutiveSettings


def initialise(request: Request) -> ConvolutiveSeparator:
    excerpt, options, recipe, offset = request.excerpt, request.options, request.recipe, request.offset
    if recipe.names_methods:
        raise InputError(NEEDS_PRIORS)
    level = float(np.sqrt(np.nanmean(excerpt**2)))
    frame = choose_frame(excerpt / level, options.rate, options.taps)
    burst = bursts(excerpt / level, frame, burst_limits(excerpt / level, frame)) & (not options.keep_extremes)
    excerpt = np.where(burst[:, None], np.nan, excerpt)
    level = float(np.sqrt(np.nanmean(excerpt**2)))
    knot = KNOT_FRAMES * frame // 2
    step = options.drift and options.drift * np.sqrt(knot / (options.rate or 1))
    found = identify(
        excerpt[min(-offset % knot, len(excerpt) // 2) :] / level,
        options.num_sources,
        frame,
        starts=recipe.acquisition.starts,
        most_taps=recipe.acquisition.most_taps,
        seed=options.seed,
        taps=options.taps,
        noise=None if options.noise is None else (options.noise / level) ** 2,
        step=None if step is None else max(step, LEAST_STEP),
        report=lambda percent: request.progress("acquiring", percent, 100),
    )
    tracker, scales = found.tracker, level * found.sensor_scale
    order = (
        choose_order(found.frames, found.sources, tracker) if options.ar_order is None else options.ar_order
    )
    shift = -(-offset // knot)
    tracker.first, tracker.losses = tracker.first + shift, [knot + shift for knot in tracker.losses]
    _, sensors, sources, taps = tracker.path.shape
    recipe = recipe.reaching(taps) if options.lag is None else recipe
    sizes = {"num_sources": sources, "num_sensors": sensors}
    sizes |= {"source.order": max(order, 1), "channel.taps": taps}
    level = float(scales[options.reference])
    settings = ConvolutiveSettings(
        **request.common_settings(),
        model_spec=models.load(request.model.spec.model_dump(exclude_unset=True), **sizes).spec.model_dump(),
        recipe=recipe,
        passes=recipe.passes,
        num_sources=sources,
        taps=taps,
        ar_order=order,
        noise=float(level * np.sqrt(found.frames.noise)),
        level=level,
        sensor_levels=scales.tolist(),
        working_rate=options.rate,
        estimated=options.estimated(),
    )
    return ConvolutiveSeparator(
        settings=settings,
        warnings=found.warnings,
        channel=tracker.path[0] * scales[:, None, None],
        tracker=tracker,
        noise_var=found.frames.noise,
        frame=frame,
        moving=len(tracker.path) > 1,
        tracks=sensors > 1 and options.drift != 0,
        burst_limits=None if options.keep_extremes else burst_limits(excerpt / scales, frame).tolist(),
        first_burst=int(offset + burst.argmax()) if burst.any() else None,
        draw_every=request.draw_every,
        energy=np.zeros((2, sources)),
    )
