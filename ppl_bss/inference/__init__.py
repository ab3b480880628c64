"""The SMC engine. It knows Pyro state-space models, and nothing of sources, channels or audio."""

from ppl_bss.inference.core.complex_normal import ComplexNormal
from ppl_bss.inference.guides.block import BlockGuide
from ppl_bss.inference.guides.kalman import KalmanGuide
from ppl_bss.inference.guides.mixture import MixtureGuide
from ppl_bss.inference.learning.chains import Chains
from ppl_bss.inference.learning.fitting import Fit, fit
from ppl_bss.inference.learning.sampling import sample_parameters
from ppl_bss.inference.moves.block import BlockMove, KalmanMove
from ppl_bss.inference.moves.sweep import SweepMove
from ppl_bss.inference.planning.variances import MapVariances
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.runtime.divergence import LostTrack
from ppl_bss.inference.runtime.forecasting import Ahead
from ppl_bss.inference.runtime.runner import ParticlesDied
from ppl_bss.inference.smc import SMC
from ppl_bss.inference.smoothing.gibbs import refine
from ppl_bss.inference.smoothing.refined import Refined

__all__ = [
    "SMC",
    "Ahead",
    "BlockGuide",
    "BlockMove",
    "Chains",
    "ComplexNormal",
    "Fit",
    "KalmanGuide",
    "KalmanMove",
    "LostTrack",
    "MapVariances",
    "MixtureGuide",
    "ParticlesDied",
    "Posterior",
    "Refined",
    "SweepMove",
    "fit",
    "refine",
    "sample_parameters",
]
