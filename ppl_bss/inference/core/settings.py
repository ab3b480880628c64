"""The choices that shape a run, checked once."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch

from ppl_bss._errors import unknown

SCHEMES = ("systematic", "stratified", "residual", "multinomial")
BACKENDS = ("auto", "torch", "fused")
_LEAST = {"num_particles": 1, "max_plate_nesting": 0, "chains": 1, "draws": 0, "draw_steps": 0}


def as_names(sites: str | Collection[str]) -> tuple[str, ...]:
    return (sites,) if isinstance(sites, str) else tuple(sites)


def check_count(name: str, value: object, least: int) -> int:
    """Returns it as a Python integer, which JSON can hold."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


@dataclass(frozen=True)
class Settings:
    num_particles: int
    max_plate_nesting: int
    lag: int | Mapping[str, int]
    chains: int
    batch: int | None
    device: torch.device
    dtype: torch.dtype
    backend: str
    resampling: str
    ess_threshold: float
    sample: Collection[str]
    integrate: Collection[str]
    moments: Collection[str] | None
    draws: int
    draw_steps: int
    predictions: bool
    # `Move`s and a `MapVariances`, which only planning looks into.
    moves: tuple[Any, ...] = ()
    variances: Any = None
    check_track: bool = True
    # Whether a trace holds the log density of every latent site, and not only of those that a guide proposes.
    scores_priors: bool = False

    def __post_init__(self) -> None:
        own = vars(self)  # the class is frozen
        for name, least in _LEAST.items():
            own[name] = check_count(name, own[name], least)
        if self.batch is not None:
            own["batch"] = check_count("batch", self.batch, 1)
        if isinstance(self.lag, Mapping):
            own["lag"] = {site: check_count("lag", lag, 0) for site, lag in self.lag.items()}
        else:
            own["lag"] = check_count("lag", self.lag, 0)
        if self.backend not in BACKENDS:
            raise ValueError(unknown("backend", self.backend, BACKENDS))
        if self.resampling not in SCHEMES:
            raise ValueError(unknown("resampling scheme", self.resampling, SCHEMES))
        if not 0 <= self.ess_threshold <= 1:
            raise ValueError(
                f"ess_threshold is a share of the particles, from 0 to 1; got {self.ess_threshold}."
            )
        if self.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64; got {self.dtype}.")
        if self.device.type == "cuda" and not torch.cuda.is_available():
            raise ValueError("device='cuda' was asked for, but PyTorch finds no CUDA device.")
        for name in set(self.sample) & set(self.integrate):
            raise ValueError(f"Site {name!r} is named in both sample= and integrate=.")

    @property
    def members(self) -> int:
        return self.batch or 1

    @property
    def filters(self) -> int:
        """Filter `member * chains + chain` has its own particles, weights and random numbers."""
        return self.members * self.chains

    @property
    def lags(self) -> set[int]:
        return {0, *self.lag.values()} if isinstance(self.lag, Mapping) else {0, self.lag}

    def lag_of(self, site: str) -> int:
        if not self.draws and self.moments is not None and site not in self.moments:
            return 0  # nothing is kept of it, and smoothing it can cost more than the filter
        return self.lag.get(site, 0) if isinstance(self.lag, Mapping) else self.lag

    @property
    def resample_below(self) -> float:
        """The effective sample size under which a filter resamples."""
        if self.num_particles == 1:
            return 0.0
        return self.ess_threshold * self.num_particles if self.ess_threshold < 1 else float("inf")

    @property
    def picks(self) -> int:
        """How many particles a snapshot holds."""
        return min(self.draws, self.num_particles)

    def named_sites(self) -> dict[str, Collection[str]]:
        lagged = self.lag if isinstance(self.lag, Mapping) else ()
        return {
            "sample": self.sample,
            "integrate": self.integrate,
            "moments": self.moments or (),
            "lag": lagged,
        }
