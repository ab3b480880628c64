"""The result of a run."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ppl_bss._arviz import to_arviz
from ppl_bss.inference.core.estimates import Estimates
from ppl_bss.inference.export.assembly import MAX_VALUES, export
from ppl_bss.inference.export.lineage import collapse_message


class Posterior(Estimates):
    """The result of `SMC.run`, or of some steps of a stream.

    Time comes first in every result, then the batch if the run has one, then the site's own shape. A site
    with lag L is described at step k given the observations up to k + L, or up to the last. A static site
    of `init` is described at step k given those up to k, so its last row is its posterior.
    """

    def to_arviz(
        self,
        *,
        sites: str | Collection[str] | None = None,
        prior: bool = False,
        posterior_predictive: bool | None = None,
        align: bool = True,
        max_values: int | None = MAX_VALUES,
        coords: Mapping[str, Sequence[Any]] | None = None,
    ) -> Any:
        """The run as `InferenceData` under ArviZ 0.x, or as a `DataTree` under 1.x.

        Args:
            sites: the latent sites to include; all by default.
            prior: also draw `prior` and `prior_predictive`, by running the model without its data.
            posterior_predictive: by default, included if the run had `predictions=True`.
            align: let the model's `align_chains`, if it has one, give all chains one labelling.
            max_values: the most drawn numbers; None for no limit. Steps are thinned to fit, and the
                attribute `thinning` says how. A site that cannot fit is left out, with a warning.
            coords: labels for named dimensions.

        Raises:
            ValueError: if the run kept no draws, a site is unknown, or the run lacks what a group needs.
        """
        archive = export(
            self,
            sites=sites,
            prior=prior,
            posterior_predictive=posterior_predictive,
            align=align,
            max_values=max_values,
            coords=coords,
        )
        for site, reason in archive.recall("omitted").items():
            warnings.warn(f"Site {site!r} was left out, because {reason}.", stacklevel=2)
        for site, effective in archive.recall("collapsed", {}).items():
            warnings.warn(collapse_message(site, effective), stacklevel=2)
        return to_arviz(archive)
