"""Where a separation's filters run.

A run's back end is one label: "auto", "fused" or "torch", or on a device, such as "torch on cuda:0".
"""

from collections.abc import Hashable
from typing import Any

from torch import Tensor

from ppl_bss.inference import SMC, Posterior
from ppl_bss.separation.types import ON_DEVICE


def without_device(label: str) -> str:
    """The back end for `refine`, which runs on the CPU."""
    return "auto" if ON_DEVICE in label else label


class PlacedFilter(SMC):
    """An `SMC` that takes such a label as its `backend`, and hands its results back on the CPU."""

    def __init__(self, *arguments: Any, backend: str, **options: Any) -> None:
        kind, _, self._device = backend.partition(ON_DEVICE)
        super().__init__(*arguments, backend=kind, device=self._device or None, **options)

    def feed(self, *arguments: Any, **options: Any) -> Posterior:
        return self._fetched(super().feed(*arguments, **options))

    def flush(self, **options: Any) -> Posterior:
        return self._fetched(super().flush(**options))

    def state_mean(self, key: Hashable) -> Tensor:
        return super().state_mean(key).cpu()

    def explain(self, *arguments: Any, **options: Any) -> Any:
        explanation = super().explain(*arguments, **options)
        explanation.backend += ON_DEVICE + self._device if self._device else ""
        return explanation

    def _fetched(self, posterior: Posterior) -> Posterior:
        return posterior._on_cpu() if self._device else posterior
