"""Who speaks from where: a Markov switching model of the seats in a room.

Each seat is silent or heard, and keeps its state for a while, as Andrieu and Godsill's sources switch to
silence. What is observed is the log of each seat's share of the sound. Talkers who overlap divide the sound
between them, and leak into the shares of silent seats, so the seats' states depend on each other and
particles carry them.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

LEAST_SHARE = 0.01
"""Added to a share before its log is taken."""


@dataclass(frozen=True, eq=False)
class TurnModel:
    """Sites: "speaks" (seats,), 0 or 1, and the observed log shares "y" (seats,).

    Attributes:
        owners: The talker at each seat. Nobody starts to speak from one seat while heard from another.
        switch: The probability that a seat changes its state in a step.
        share: The share of a talker who speaks alone.
        leak: The share that each talker adds to a silent seat.
        heard_sd, silent_sd: The standard deviations of the log share.
    """

    owners: tuple[int, ...]
    switch: float = 0.03
    share: float = 0.45
    leak: float = 0.008
    heard_sd: float = 1.0
    silent_sd: float = 0.6
    site_dims: ClassVar[dict[str | None, Any]] = dict.fromkeys(("speaks", "speaks0", "y"), ("seat",))

    def init(self, state: Any) -> None:
        state["speaks"] = pyro.sample(
            "speaks0", dist.Bernoulli(torch.full((len(self.owners),), 0.5)).to_event(1)
        )

    def step(self, state: Any, y: Tensor | None = None) -> None:
        before, owners = state["speaks"], torch.tensor(self.owners)
        elsewhere = (before[..., None, :] * (owners[:, None] == owners)).sum(-1) - before
        starts = self.switch / (1 + 10 * elsewhere)
        speaks = pyro.sample(
            "speaks", dist.Bernoulli(before * (1 - self.switch) + (1 - before) * starts).to_event(1)
        )
        others = speaks.sum(-1, keepdim=True) - speaks
        share = speaks * self.share / (1 + others) + self.leak * others
        spread = self.silent_sd + speaks * (self.heard_sd - self.silent_sd)
        pyro.sample("y", dist.Normal((share + LEAST_SHARE).log(), spread).to_event(1), obs=y)
        state["speaks"] = speaks
