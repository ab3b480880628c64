"""The SMC engine. It knows Pyro state-space models, and nothing of sources, channels or audio."""

from ppl_bss.inference.complex_normal import ComplexNormal
from ppl_bss.inference.guides.kalman import KalmanGuide
from ppl_bss.inference.posterior import Posterior
from ppl_bss.inference.runner import ParticlesDied
from ppl_bss.inference.smc import SMC

__all__ = ["SMC", "ComplexNormal", "KalmanGuide", "ParticlesDied", "Posterior"]
