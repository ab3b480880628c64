"""The setting in which a model's code runs, and the rules that it must keep there."""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import torch
from pyro.infer.smcfilter import SMCState
from pyro.poutine import runtime
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Distribution

from ppl_bss.inference.core.layout import COMPLEX


class ModelError(ValueError):
    """The model or guide is at fault, however it is run."""


class ModelState(SMCState):
    """Pyro's state. `counted` says whether the model has asked it for the number of particles."""

    def __init__(self, values: Mapping[Hashable, Tensor], size: int) -> None:
        self.update(values)
        self._size, self._locked, self.counted = size, False, False

    @property
    def _num_particles(self) -> int:
        self.counted = True
        return self._size

    def __setitem__(self, key: Hashable, value: Tensor) -> None:
        if self._locked:
            raise RuntimeError("Guide cannot write to SMCState")
        dict.__setitem__(self, key, value)


def call_isolated(
    function: Callable[[], Any],
    handlers: list[Messenger],
    mode: Any,
    device: torch.device,
    dtype: torch.dtype,
) -> None:
    """Calls `function` under `mode` and `handlers`, the outermost first, with these defaults for new tensors.

    Distributions do not check their arguments, since each particle's are checked apart.
    """
    stack, size = runtime._PYRO_STACK, len(runtime._PYRO_STACK)
    default_dtype, validating = torch.get_default_dtype(), Distribution._validate_args
    torch.set_default_dtype(dtype)
    Distribution._validate_args = False
    stack += handlers
    try:
        if device.type == "cpu" and not torch._C._len_torch_function_stack():
            with mode:
                function()
        else:
            with torch.device(device), mode:
                function()
    finally:
        del stack[size:]
        torch.set_default_dtype(default_dtype)
        Distribution._validate_args = validating


def at_every_particle(message: dict[str, Any], width: int, max_plate_nesting: int) -> Any:
    """The site's distribution, expanded as by a `pyro.plate` over the particles."""
    law, axis = message["fn"], -1 - max_plate_nesting
    if not hasattr(law, "batch_shape"):
        return law
    shape = [*[1] * (-axis - len(law.batch_shape)), *law.batch_shape]
    if shape[axis] not in (1, width) or any(frame.dim == axis for frame in message["cond_indep_stack"]):
        raise ValueError(
            f"Site {message['name']!r} has batch shape {tuple(law.batch_shape)}, which leaves no room for "
            "the particles. Declare event dimensions with .to_event(), and plates with pyro.plate and "
            "max_plate_nesting."
        )
    shape[axis] = width
    return law if tuple(shape) == law.batch_shape else law.expand(torch.Size(shape))


def check_guide_sites(guided: Collection[str], latent: Collection[str]) -> None:
    for name in guided:
        if name not in latent:
            raise ModelError(f"The guide samples {name!r}, which is not a latent site of the model.")


def check_state(state: Mapping[Hashable, Any], width: int) -> None:
    for key, value in state.items():
        if not isinstance(value, Tensor) or value.shape[:1] != (width,):
            found = f"has shape {tuple(value.shape)}" if isinstance(value, Tensor) else "is not a tensor"
            raise ValueError(f"state[{key!r}] {found}; it must be a tensor with the particles first.")


def dtype_name(tensor: Tensor) -> str:
    if tensor.is_complex():
        return COMPLEX
    return "float64" if tensor.is_floating_point() else str(tensor.dtype).removeprefix("torch.")


def escapes_resampling(path: str) -> ModelError:
    return ModelError(
        f"{path} holds sampled values, which resampling would not follow. Keep them in `state`."
    )
