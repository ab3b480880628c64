"""The names of the source-channel model's axes, and one labelling of its sources for all chains."""

import math
from typing import Any

import numpy as np

from ppl_bss.models.parts import FIRChannel
from ppl_bss.models.processes import GaussMarkov, Given, Known

_BY_SOURCE = ("s", "image", "active", "log_gain", "source_var", "log_source_var", "source_precision")
_BY_SENSOR = ("y", "noise_var", "log_noise_var", "noise_precision", "impulse")
_STEP_DIMS = {
    "a": ("source", "lag"),
    "lattice": ("source", "lag"),
    "h": ("sensor", "source", "tap"),
    **dict.fromkeys(_BY_SOURCE, ("source",)),
    **dict.fromkeys(_BY_SENSOR, ("sensor",)),
}
SITE_DIMS: dict[str | None, tuple[str, ...]] = {
    **{name + suffix: dims for name, dims in _STEP_DIMS.items() for suffix in ("", "0")},
    "s0": ("source", "age"),
}

# The power of a source's gain by which each site grows.
_POWERS = {"s": 1, "h": -1, "source_var": 2}
_SPILL = 0.05
"""The share of a filter's energy that a delay may push off its end: posterior means are noisy."""


def _is_blind(channel: Any) -> bool:
    """Whether the prior leaves the sources' order and sign open."""
    if not isinstance(channel, FIRChannel) or not isinstance(channel.coefficients, GaussMarkov):
        return False
    return not channel.coefficients.initial_mean.any() and (channel.fixed is None or not channel.fixed.any())


def _are_alike(model: Any) -> bool:
    """Sources of different orders or filter lengths cannot trade places."""
    masks = ((getattr(model.source, "free", None), 0), (model.channel.free, 1))
    return all(mask is None or (mask == mask.take([0], axis)).all() for mask, axis in masks)


def num_labellings(model: Any) -> int:
    """How many choices of the sources' signs and order fit any data equally well."""
    if not _is_blind(model.channel):
        return 1
    return 2**model.num_sources * (math.factorial(model.num_sources) if _are_alike(model) else 1)


def align_chains(model: Any, draws: dict[str, np.ndarray]) -> dict[str, list[Any]]:
    """Gives every chain the first one's order, sign and scale, in place. Returns what each chain needed.

    `draws` are (chains, draws, time, *shape). The scale stays if the source variance is stated. A delay is
    reported but not undone, since the sources are not drawn at the steps in between.
    """
    from ppl_bss._alignment import match_filters  # SciPy's optimisers are slow to import

    if "h" not in draws or not _is_blind(model.channel):
        return {}
    recent = draws["h"][:, :, draws["h"].shape[2] // 2 :].mean((1, 2))
    norms = np.sqrt((recent**2).sum((1, 3)))
    scalable = not isinstance(getattr(model.source, "variance", None), Known | Given | None)
    keep_order = 0.0 if _are_alike(model) else 2 * model.num_sources * np.eye(model.num_sources)
    account: dict[str, list[Any]] = {"order": [], "gain": [], "delay": []}
    for chain, channel in enumerate(recent):
        order, delay, gain = match_filters(channel, recent[0], keep_order, _SPILL)
        if scalable:
            gain = gain * norms[chain, order] / norms[0]
        for site, values in draws.items():
            if "source" in SITE_DIMS.get(site, ()):
                by_source = np.moveaxis(values[chain], 2 + SITE_DIMS[site].index("source"), -1)
                name = site.removesuffix("0")
                by_source[...] = by_source[..., order] * gain ** _POWERS.get(name, 0)
                if name == "log_source_var":
                    by_source += np.log(gain**2)
        for key, found in zip(account, (order, gain, delay), strict=True):
            account[key].append(found.tolist())
    return account
