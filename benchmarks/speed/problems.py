"""The benchmark's models: each as a Pyro model, and as a Rao-Blackwellised filter derived by hand.

A hand-written filter is `start(xp, count)` and `step(xp, state, y, noise)`, for xp NumPy or JAX. Particles
are the last axis, which is the faster layout in both. A step returns the state, log weights and estimates.
"""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from ppl_bss import models


def kalman_update(xp, mean, cov, cov_times_row, variance, innovation):
    """Scalar observations of a bank of filters; `mean` is (filters, size, particles)."""
    gain = cov_times_row / variance[:, None]
    log_density = -0.5 * (innovation**2 / variance + xp.log(2 * math.pi * variance)).sum(0)
    downdate = cov_times_row[:, :, None] * cov_times_row[:, None] * (1 / variance)[:, None, None]
    return mean + gain * innovation[:, None], cov - downdate, log_density


class Daly:
    """Daly, Reilly and Manton, eqs. 21-29, started from the true coefficients."""

    site = "s"

    def __init__(self, name, steps):
        model = models.load(name)
        truth = model.simulate(steps, seed=2)
        self.model, self.y = model.starting_from(truth), truth["y"].numpy()
        self.a0, self.h0 = truth["a0"].numpy(), truth["h0"].numpy()
        self.sensors, self.noises, self.taps = self.h0.shape
        profile = np.tile(np.exp(-np.arange(self.taps) / (0.15 * self.taps)), self.noises)
        self.decay, self.source_var, self.noise_var = 0.9999, 0.01, 0.005
        self.a_drift = 0.001 * np.eye(self.a0.shape[1])[..., None]
        self.h_drift = np.diag((1 - self.decay**2) * profile)[..., None]

    def start(self, xp, count):
        a, h = self.a0, self.h0.reshape(self.sensors, -1)
        parts = (
            a,
            0 * a[..., None] * a[:, None],
            h,
            0 * h[..., None] * h[:, None],
            np.zeros((self.noises, self.taps - 1)),
        )
        return tuple(xp.repeat(xp.asarray(part)[..., None], count, -1) for part in parts)

    def step(self, xp, state, y, noise):
        a, a_cov, h, h_cov, window = state
        a, a_cov = self.decay * a, self.decay**2 * a_cov + self.a_drift
        h, h_cov = self.decay * h, self.decay**2 * h_cov + self.h_drift
        past = window[:, : a.shape[1]]
        a_gain = (a_cov * past[:, None]).sum(2)
        predicted, prior_var = (a * past).sum(1), (a_gain * past).sum(1) + self.source_var

        def observed(source):
            row = xp.concatenate([source[:, None], window], 1).reshape(h.shape[1:])
            gain = (h_cov * row).sum(2)
            return gain, (gain * row).sum(1) + self.noise_var, y[:, None] - (h * row).sum(1)

        _, variance, innovation = observed(predicted)
        change, log_q = self.propose(xp, h[:, :: self.taps], variance, innovation, prior_var, noise)
        source = predicted + change
        a, a_cov, log_prior = kalman_update(xp, a, a_cov, a_gain, prior_var, change)
        h, h_cov, log_likelihood = kalman_update(xp, h, h_cov, *observed(source))
        window = xp.concatenate([source[:, None], window[:, :-1]], 1)
        return (a, a_cov, h, h_cov, window), log_prior + log_likelihood - log_q, source

    def propose(self, xp, direct, variance, innovation, prior_var, noise):
        """The Kalman update in information form, with its small Cholesky factor written out."""
        size, scaled = self.noises, direct / variance[:, None]
        factor, whitened, change = {}, [], {}
        for i in range(size):
            for j in range(i + 1):
                entry = (scaled[:, i] * direct[:, j]).sum(0) - sum(
                    factor[i, k] * factor[j, k] for k in range(j)
                )
                factor[i, j] = xp.sqrt(entry + 1 / prior_var[i]) if i == j else entry / factor[j, j]
            pull = (scaled[:, i] * innovation).sum(0) - sum(factor[i, k] * whitened[k] for k in range(i))
            whitened.append(pull / factor[i, i])
        for i in reversed(range(size)):
            later = sum(factor[k, i] * change[k] for k in range(i + 1, size))
            change[i] = (whitened[i] + noise[i] - later) / factor[i, i]
        log_q = sum(xp.log(factor[i, i]) - 0.5 * (noise[i] ** 2 + math.log(2 * math.pi)) for i in range(size))
        return xp.stack([change[i] for i in range(size)]), log_q


class Volatility:
    """A level with a slope, seen in noise whose log variance is autoregressive."""

    site, noises = "level", 1

    class Model:
        def init(self, state):
            state["level"] = pyro.sample("level0", dist.Normal(0.0, 1.0))
            state["slope"] = pyro.sample("slope0", dist.Normal(0.0, 0.1))
            state["log_var"] = torch.zeros_like(state["level"])

        def step(self, state, y=None):
            state["log_var"] = pyro.sample("log_var", dist.Normal(0.95 * state["log_var"], 0.3))
            state["level"] = pyro.sample("level", dist.Normal(state["level"] + state["slope"], 0.2))
            state["slope"] = pyro.sample("slope", dist.Normal(state["slope"], 0.02))
            pyro.sample("y", dist.Normal(state["level"], (state["log_var"] / 2).exp()), obs=y)

    def __init__(self, steps):
        self.model = self.Model()
        self.y = models.simulate(self.model, steps, 0)["y"].numpy()

    def start(self, xp, count):
        return tuple(xp.full(count, value) for value in (0.0, 0.0, 0.0, 1.0, 0.0, 0.01))

    def step(self, xp, state, y, noise):
        log_var, level, slope, level_var, cross, slope_var = state
        log_var, level = 0.95 * log_var + 0.3 * noise[0], level + slope
        level_var, cross, slope_var = (
            level_var + 2 * cross + slope_var + 0.04,
            cross + slope_var,
            slope_var + 0.0004,
        )
        variance, innovation = level_var + xp.exp(log_var), y - level
        level_gain, slope_gain = level_var / variance, cross / variance
        level, slope = level + level_gain * innovation, slope + slope_gain * innovation
        covariances = level_var * (1 - level_gain), cross * (1 - level_gain), slope_var - cross * slope_gain
        log_weights = -0.5 * (innovation**2 / variance + xp.log(2 * math.pi * variance))
        return (log_var, level, slope, *covariances), log_weights, level[None]


def problem(name, steps):
    return Volatility(steps) if name == "volatility" else Daly(name, steps)
