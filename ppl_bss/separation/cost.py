"""What a run will take, before it starts, and whether that is absurd."""

from typing import NamedTuple

from ppl_bss._memory import memory_limit

_BASE_SECONDS, _BASE_BYTES = 6.0, 420 * 2**20
"""The imports and a small report, which every run pays for."""

_PATIENCE_SECONDS, _PATIENCE_DURATIONS = 600.0, 20.0
"""`auto` passes over a model that would take over ten minutes, and over twenty times the recording."""

_NAMED_PATIENCE = 50.0
"""A model that the user named may take this many times longer still."""

_UNKNOWN_RATE = 1000.0


class Cost(NamedTuple):
    """CPU seconds, and bytes at the peak, beyond what every run takes. Fitted to measured runs, and rough."""

    seconds: float
    memory: float

    def plus(self, seconds: float, memory: float) -> "Cost":
        """With further work."""
        return Cost(self.seconds + seconds, self.memory + memory)

    def __str__(self) -> str:
        seconds = _BASE_SECONDS + self.seconds
        size, unit = next(
            (size, unit) for size, unit in ((3600, "h"), (60, "min"), (1, "s")) if seconds >= 2 * size
        )
        rounded = float(f"{seconds / size:.1g}" if seconds / size < 10 else f"{seconds / size:.2g}")
        return f"about {rounded:,.0f} {unit} of CPU time and {(_BASE_BYTES + self.memory) / 2**30:.1f} GiB"

    def excess(self, samples: int, rate: float | None, *, named: bool) -> str:
        """Why this is too much for a recording of that length; empty if it is not."""
        if self.memory > (limit := memory_limit()):
            return f"it would take {self}, and {limit / 2**30:.1f} GiB of memory are free"
        patience = max(_PATIENCE_SECONDS, _PATIENCE_DURATIONS * samples / (rate or _UNKNOWN_RATE))
        return f"it would take {self}" if self.seconds > patience * (_NAMED_PATIENCE if named else 1) else ""


_UNIT_BYTES, _UNIT_BUILD_SECONDS, _UNIT_STEP_SECONDS = 5000, 6e-5, 4e-10


def kalman_cost(samples: float, observations: int, state: int, filters: float) -> Cost:
    """Of building the engine's Kalman filter, and of running that many `filters` of it over the samples.

    Its program has a few operations for each observed number and each pair of numbers in the `state`.
    """
    units = observations * state**2
    return Cost(
        1 + units * (_UNIT_BUILD_SECONDS + _UNIT_STEP_SECONDS * samples * max(filters, 4)),
        _UNIT_BYTES * units,
    )
