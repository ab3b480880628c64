"""What `SMC.state` returns: Pyro's dictionary of tensors, which notices what is written into it."""

from collections.abc import Hashable, Mapping
from typing import Any

import torch
from pyro.infer.smcfilter import SMCState
from torch import Tensor

from ppl_bss.inference.tracing.setting import check_state


class LiveState(SMCState):
    """`read` lists the keys whose values have been taken out. Once `refusal` is set, a write raises it."""

    def __init__(self, values: Mapping[Hashable, Tensor], log_weights: Tensor, dtype: torch.dtype) -> None:
        self._num_particles, self._locked, self._log_weights = len(log_weights), False, log_weights.to(dtype)
        for key, value in values.items():
            rounded = (
                dtype.to_complex()
                if value.is_complex()
                else dtype
                if value.is_floating_point()
                else value.dtype
            )
            dict.__setitem__(self, key, value.to(rounded, copy=True))
        self.read: set[Hashable] = set()
        self.refusal: str | None = None
        self.settle()

    def __reduce__(self) -> tuple[Any, ...]:
        return _plain, (dict(self.items()), self._log_weights)

    def __getitem__(self, key: Hashable) -> Tensor:
        self.read.add(key)
        return super().__getitem__(key)

    def __iter__(self) -> Any:
        return super().__iter__()  # so that `dict(state)` goes through `__getitem__`

    def get(self, key: Hashable, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def pop(self, key: Hashable, *default: Any) -> Any:
        self.read.add(key)
        return super().pop(key, *default)

    def items(self) -> Any:
        self.read.update(self)
        return super().items()

    def values(self) -> Any:
        self.read.update(self)
        return super().values()

    def __setitem__(self, key: Hashable, value: Tensor) -> None:
        if self.refusal:
            raise RuntimeError(self.refusal)
        check_state({key: value}, self._num_particles)
        super().__setitem__(key, value)

    def update(self, *others: Any, **values: Tensor) -> None:
        for key, value in dict(*others, **values).items():
            self[key] = value

    def settle(self) -> None:
        """Takes the present contents as those that the filter has."""
        self._given = {key: value.detach().clone() for key, value in super().items()}
        self._given_weights = self._log_weights.clone()

    def changes(self) -> dict[Hashable, Tensor | None]:
        """The entries that were set, changed in place or, as None, deleted."""
        written = {key: value for key, value in super().items() if not _equal(self._given.get(key), value)}
        check_state(written, self._num_particles)
        return written | dict.fromkeys(key for key in self._given if key not in self)

    def new_log_weights(self) -> Tensor | None:
        return None if _equal(self._given_weights, self._log_weights) else self._log_weights


def _equal(old: Tensor | None, new: Any) -> bool:
    if old is None or not isinstance(new, Tensor) or (old.shape, old.dtype) != (new.shape, new.dtype):
        return False
    return old.is_meta or bool(
        ((old == new.to(old.device)) | (old.isnan() & new.isnan().to(old.device))).all()
    )


def _plain(values: dict[Hashable, Tensor], log_weights: Tensor) -> SMCState:
    state = SMCState(max(len(log_weights), 1))
    state.update(values)
    state._log_weights = log_weights
    return state
