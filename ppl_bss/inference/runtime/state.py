"""Between the rows of the particles and the dictionary of tensors that a model sees."""

from collections.abc import Hashable, Mapping

import torch
from torch import Tensor

from ppl_bss.inference.core.layout import COMPLEX, ParticleLayout, Particles
from ppl_bss.inference.tracing.complex_sites import stored_form
from ppl_bss.inference.tracing.setting import dtype_name
from ppl_bss.inference.tracing.taping import ExampleState
from ppl_bss.inference.tracing.trace import StateValue, Trace, hold


def model_state(particles: Particles) -> dict[Hashable, Tensor]:
    """The state as the model sees it, (filters * particles, *shape); integrated-out parts are means."""
    state = {}
    for entry in particles.layout.state_entries:
        rows = particles.values[list(entry.rows)].flatten(1)
        value = rows.T.reshape(particles.log_weights.numel(), *entry.shape)
        if entry.dtype == COMPLEX:
            value = torch.complex(*value.unbind(-1))
        elif entry.dtype != "float64":
            value = value.to(getattr(torch, entry.dtype))
        state[entry.key.name] = value.contiguous()
    return state


def example_state(particles: Particles, width: int) -> ExampleState:
    """The heaviest particles, for a traced model to compute on.

    Integrated-out values are spread about their means, so that a number which slipped out of the trace
    would differ between particles and be caught.
    """
    layout = particles.layout
    if particles.values.is_meta:
        values = torch.ones(len(layout.owners), 1, width, dtype=torch.float64, device="cpu")
    else:
        log_weights = particles.log_weights[0].cpu()
        alive = log_weights.argsort(descending=True)[: max(int(log_weights.isfinite().sum()), 1)]
        chosen, rows = alive[torch.arange(width, device="cpu") % len(alive)], range(len(layout.owners))
        own = particles.values[[*rows, *(layout.covariance_row(row, row) for row in rows)], :1].cpu().double()
        means, variances = own[..., chosen].tensor_split(2)
        values = means + variances.abs().sqrt() * torch.linspace(0.01, 0.1, width, device="cpu")
    return ExampleState.of(model_state(Particles(layout, values, values.new_empty(1, width))), width)


def assignment(
    layout: ParticleLayout, changes: Mapping[Hashable, Tensor | None], like: Tensor
) -> tuple[Trace, Tensor]:
    """A trace that sets or deletes entries of the state, and the numbers that it is supplied with."""
    trace, columns = hold(layout, draws_all=False), [like[:0]]
    for key, value in changes.items():
        if value is None:
            del trace.state[key]
            continue
        stored, first = stored_form(value.detach()), sum(map(len, columns))
        size = stored.shape[1:].numel()
        columns.append(stored.reshape(*like.shape[1:], size).permute(2, 0, 1).to(like))
        nodes = tuple(trace.graph.leaf("noise", ("supplied", 0.0, first + place)) for place in range(size))
        trace.state[key] = StateValue(tuple(stored.shape[1:]), dtype_name(value), nodes)
    return trace, torch.cat(columns)
