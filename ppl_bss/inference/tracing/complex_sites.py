"""Shows the engine each complex site as a real one, with its real and imaginary parts on a last axis."""

from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ppl_bss.inference.core.complex_normal import ComplexNormal, real_pairs
from ppl_bss.inference.core.layout import COMPLEX


def stored_form(value: Tensor) -> Tensor:
    """A real tensor as it is, and a complex one as its pairs."""
    return real_pairs(value) if value.is_complex() else value


def site_dtype(message: dict[str, Any]) -> str:
    return COMPLEX if "complex_fn" in message else "float64"


def _paired(law: Any) -> Any:
    """The law of the parts, or None for a law that is not complex. Subclasses may change the density."""
    if type(law) is ComplexNormal:
        return law.parts().to_event(1)
    if isinstance(law, dist.Delta) and law.v.is_complex():
        return dist.Delta(real_pairs(law.v), law.log_density.real, law.event_dim + 1)
    if isinstance(law, torch.distributions.Independent) and (base := _paired(law.base_dist)) is not None:
        return base.to_event(law.reinterpreted_batch_ndims)
    if isinstance(law, dist.MaskedDistribution) and (base := _paired(law.base_dist)) is not None:
        return base.mask(law._mask)
    return None


class RealPairs(Messenger):
    """Sits between the model's own handlers, which see complex values, and the engine's."""

    def _pyro_sample(self, message: dict[str, Any]) -> None:
        paired = _paired(message["fn"])
        if paired is None:
            return
        message["complex_fn"], message["fn"] = message["fn"], paired
        if message["value"] is not None:
            pairs = real_pairs(torch.as_tensor(message["value"]))
            if not isinstance(getattr(paired, "base_dist", paired), dist.Delta):
                pairs = torch.where(
                    pairs.isnan().any(-1, keepdim=True), torch.nan, pairs
                )  # missing as a whole
            message["value"] = pairs

    def _pyro_post_sample(self, message: dict[str, Any]) -> None:
        if "complex_fn" in message:
            message["fn"], message["value"] = (
                message["complex_fn"],
                torch.complex(*message["value"].unbind(-1)),
            )
