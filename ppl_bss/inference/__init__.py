"""The SMC engine. It knows Pyro state-space models, and nothing of sources, channels or audio."""

from ppl_bss.inference.complex_normal import ComplexNormal
from ppl_bss.inference.guides.block import BlockGuide
from ppl_bss.inference.guides.kalman import KalmanGuide
from ppl_bss.inference.guides.mixture import MixtureGuide
from ppl_bss.inference.moves.block import BlockMove, KalmanMove
from ppl_bss.inference.moves.sweep import SweepMove
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.refinement.gibbs import refine
from ppl_bss.inference.refinement.refined import Refined
from ppl_bss.inference.runner import ParticlesDied
from ppl_bss.inference.smc import SMC
from ppl_bss.inference.variances import MapVariances
from ppl_bss.inference.watch import LostTrack

__all__ = [
    "SMC",
    "BlockGuide",
    "BlockMove",
    "ComplexNormal",
    "KalmanGuide",
    "KalmanMove",
    "LostTrack",
    "MapVariances",
    "MixtureGuide",
    "ParticlesDied",
    "Posterior",
    "Refined",
    "SweepMove",
    "refine",
]
