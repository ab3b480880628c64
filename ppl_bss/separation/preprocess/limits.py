"""The sizes that separation accepts. Anything larger is refused before it is allocated."""

from ppl_bss._errors import InputError
from ppl_bss._memory import memory_limit

MIN_SAMPLES = 64
MAX_SENSORS, MAX_SOURCES = 256, 64
"""Of any method. Each states its own limits, which may be lower."""

MAX_TAPS = 128
MAX_AR_ORDER = 64
MAX_LAG = 256
MAX_PARTICLES = 100_000
MAX_CHAINS = 64

_SAMPLES_PER_TAP = 8
_USUAL_LAG = 14
_PARTICLE_BYTES = 38
"""For each pair of samples in a particle's window: their covariance and the lagged estimates, in three
copies. Measured at 32 taps; shorter filters need less. The engine checks again, with the exact size."""


def check_sensors(sensors: int) -> None:
    if sensors > MAX_SENSORS:
        raise InputError(
            f"{sensors} channels are over the limit of {MAX_SENSORS}: choose some with --channels"
        )


def check_limits(
    *,
    samples: int,
    sensors: int,
    sources: int | None,
    taps: int | None = None,
    ar_order: int | None = None,
    lag: int | None = None,
    particles: int | None = None,
    chains: int | None = None,
    in_memory: bool = True,
) -> None:
    """Refuses a run that is too large, or a model too large for the clip. None means not yet chosen.

    Args:
        in_memory: Whether the results for all the samples are held at once, as `separate` holds them.
    """
    check_sensors(sensors)
    for option, value, least, most in (
        ("-n (num_sources)", sources, 1, MAX_SOURCES),
        ("--taps", taps, 1, MAX_TAPS),
        ("--ar-order", ar_order, 0, MAX_AR_ORDER),
        ("--lag", lag, 0, MAX_LAG),
        ("--particles", particles, 1, MAX_PARTICLES),
        ("--chains", chains, 1, MAX_CHAINS),
    ):
        if value is not None and not least <= value <= most:
            raise InputError(f"{option} is {value}, and must be from {least} to {most}")
    sources = sources or 1
    for option, value in (("--taps", taps), ("--ar-order", ar_order)):
        if value is not None and samples < (needed := _SAMPLES_PER_TAP * value * sources):
            raise InputError(
                f"{samples} samples are too few to learn {option} {value} for {sources} source(s), "
                f"which needs {needed}: lower it, or give a longer recording"
            )

    window = sources * (1 + max(lag or _USUAL_LAG, (taps or 0) + 2, ar_order or 0))
    filters = _PARTICLE_BYTES * window**2 * (particles or 1) * (chains or 1)
    results = 8 * samples * (3 * sensors + 16 * sources) * in_memory
    if filters + results > (limit := memory_limit()):
        advice = (
            "lower --particles, --chains, --taps or --lag"
            if filters > results
            else "use `ppl-bss separate`, which streams from file to file"
        )
        raise InputError(
            f"this run needs about {(filters + results) / 2**30:.1f} GiB of memory, "
            f"and there is {limit / 2**30:.1f} GiB: {advice}"
        )
