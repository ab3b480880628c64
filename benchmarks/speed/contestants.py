"""Each contestant prepares `run(seed)`, which filters the whole series and returns (log evidence, means).

All work in float64, resample systematically when the ESS falls under a half, and report the filtering mean
of one site. All but Pyro's filter, which has no such thing, are Rao-Blackwellised and use the same proposal.
"""

import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import torch


def engine(backend, problem, count, chains=1):
    from ppl_bss.inference import SMC, KalmanGuide

    smc = SMC(
        problem.model,
        KalmanGuide(),
        count,
        chains=chains,
        backend=backend,
        moments=[problem.site],
        draws=0,
        check_track=False,
    )

    def run(seed):
        smc.seed = seed
        posterior = smc.run(problem.y)
        return posterior.log_evidence, posterior.mean(problem.site).numpy()

    return run


def pyro_filter(problem, count):
    import pyro
    from pyro.infer import SMCFilter

    torch.set_default_dtype(torch.float64)
    pyro.enable_validation(False)
    no_guide = SimpleNamespace(init=lambda *_: None, step=lambda *_: None)

    class Reporting(SMCFilter):
        """SMCFilter keeps neither the evidence nor a site's mean."""

        def _update_weights(self, model_trace, guide_trace):
            before = self.state._log_weights.log_softmax(0)
            super()._update_weights(model_trace, guide_trace)
            if "y" in model_trace.nodes:
                self.log_evidence += float((before + model_trace.nodes["y"]["log_prob"]).logsumexp(0))
                self.means.append(
                    self.state._log_weights.softmax(0) @ model_trace.nodes[problem.site]["value"]
                )

    def run(seed):
        pyro.set_rng_seed(seed)
        smc = Reporting(problem.model, no_guide, count, 0)
        smc.log_evidence, smc.means = 0.0, []
        smc.init()
        for y in torch.from_numpy(problem.y):
            smc.step(y)
        return smc.log_evidence, torch.stack(smc.means).numpy()

    return run


def particles_library(problem, count):
    import particles
    from particles.collectors import Moments

    class Cloud:
        def __init__(self, state, log_weights=None, estimate=None):
            self.state, self.log_weights, self.estimate = state, log_weights, estimate

        def __getitem__(self, ancestors):
            return Cloud([part.take(ancestors, -1) for part in self.state])

    class Filter(particles.FeynmanKac):
        def M0(self, size):
            return self.M(0, Cloud(problem.start(np, size)))

        def M(self, t, cloud):
            return Cloud(*problem.step(np, cloud.state, problem.y[t], np.random.randn(problem.noises, count)))

        def logG(self, t, before, cloud):
            return cloud.log_weights

    def run(seed):
        np.random.seed(seed)
        means = Moments(mom_func=lambda weights, cloud: cloud.estimate @ weights)
        smc = particles.SMC(Filter(len(problem.y)), count, collect=[means])
        smc.run()
        return smc.logLt, np.array(smc.summaries.moments)

    return run


def jax_scan(problem, count):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    even = jnp.full(count, -math.log(count))

    def resample(state, log_weights, weights, offset):
        ancestors = jnp.searchsorted(weights.cumsum(), (jnp.arange(count) + offset) / count).clip(
            max=count - 1
        )
        return tuple(part[..., ancestors] for part in state), even

    def step(carry, inputs):
        (state, log_weights), (y, noise, offset) = carry, inputs
        state, increments, estimate = problem.step(jnp, state, y, noise)
        log_evidence = jax.nn.logsumexp(log_weights + increments)
        log_weights = log_weights + increments - log_evidence
        weights = jnp.exp(log_weights)
        due = 1 / (weights @ weights) < count / 2
        carry = jax.lax.cond(due, resample, lambda *same: same[:2], state, log_weights, weights, offset)
        return carry, (log_evidence, estimate @ weights)

    @jax.jit
    def whole(key, ys):
        normal, uniform = jax.random.split(key)
        noise = jax.random.normal(normal, (len(ys), problem.noises, count))
        inputs = ys, noise, jax.random.uniform(uniform, (len(ys),))
        log_evidence, means = jax.lax.scan(step, (problem.start(jnp, count), even), inputs)[1]
        return log_evidence.sum(), means

    def run(seed):
        log_evidence, means = whole(jax.random.key(seed), problem.y)
        return float(log_evidence), np.asarray(means)

    return run


CONTESTANTS = {
    "fused": partial(engine, "fused"),
    "torch": partial(engine, "torch"),
    "jax": jax_scan,
    "particles": particles_library,
    "SMCFilter": pyro_filter,
}
