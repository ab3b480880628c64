"""The Kalman-update proposal (Daly, Reilly and Manton, eqs. 25-29), for any model."""

from collections.abc import Collection

from ppl_bss.inference.core.settings import as_names
from ppl_bss.inference.graph import Node
from ppl_bss.inference.planning.gaussian import AffineForm, GaussianBelief
from ppl_bss.inference.planning.interpreter import Replay
from ppl_bss.inference.planning.proposal import DerivedGuide, Proposal


class KalmanGuide(DerivedGuide):
    """Draws the sampled Gaussian sites in the light of the step's observations.

    The step is run with those sites left Gaussian and each product expanded about the predicted means:
    h s becomes h^ s + s^ (h - h^). One Kalman update then gives the proposal. For the source and channel
    model that is the paper's mean and covariance, with Q^ of eq. 29, and the weight p / q is its eq. 28.
    Where no product involves the sites it is the optimal proposal. A site that this step uses
    non-linearly, or that is not Gaussian, is drawn from its prior first.

    Args:
        sites: the sites to propose, which the particles then carry. By default, all that can be.

    Raises:
        ValueError: at the first step, if a named site has no Kalman update.
    """

    def __init__(self, sites: str | Collection[str] = ()) -> None:
        self.sites = as_names(sites)

    def __repr__(self) -> str:
        return f"KalmanGuide({list(self.sites) or ''})"

    def proposed_sites(self, replay: Replay) -> list[str]:
        linear = replay.analysis.linear_within_step()
        chosen = []
        for site in replay.trace.sites:
            named = site.name in self.sites or site.label in self.sites
            if named and site.name not in linear:
                raise ValueError(
                    f"{type(self).__name__} cannot propose {site.label!r}: only a latent Gaussian site "
                    "that its step uses linearly, or in products, has a Kalman update."
                )
            if named or (not self.sites and site.name in linear and not replay.is_integrated(site)):
                chosen.append(site.name)
        sampled = [s for s in replay.trace.sites if s.role == "latent" and not replay.is_integrated(s)]
        if self.needs_analysis and replay.trace.phase == "step" and sampled and not chosen:
            raise ValueError(
                f"{type(self).__name__} has nothing to propose: of the sampled sites "
                f"({', '.join(site.label for site in sampled)}), none is a Gaussian that its step uses only "
                "linearly, or in products. Name an integrated-out site in sites=, or use guide=None."
            )
        return chosen

    def propose(self, replay: Replay) -> Proposal:
        chosen, proposal = self.proposed_sites(replay), Proposal()
        if not chosen or not any(site.role == "observed" for site in replay.trace.sites):
            return proposal
        joint, densities = replay.fork(linearising=True), []
        forms: dict[str, list[AffineForm]] = {}
        for site in replay.trace.sites:
            if site.role == "observed" and site.gaussian:
                joint.observe(site)
            elif site.role != "latent" or site.replicates:
                continue
            elif site.name in chosen:
                forms[site.name] = joint.integrate(site)
            elif joint.is_integrated(site):
                joint.integrate(site)
            else:
                if joint.is_independent(site):
                    proposal.from_prior.add(site.name)
                proposal.values[site.name], density = joint.draw(site)
                densities.append(density)
        proposal.log_density = replay.graph.add(*densities, self.draw(joint.belief, forms, proposal))
        return proposal

    def draw(self, belief: GaussianBelief, forms: dict[str, list[AffineForm]], proposal: Proposal) -> Node:
        """Adds values for the sites' `forms` to the proposal, and returns their log density."""
        densities = []
        for name, site_forms in forms.items():
            draws = [belief.draw(form) for form in site_forms]
            proposal.values[name] = [value for value, _ in draws]
            densities += [density for _, density in draws]
        return belief.graph.add(*densities)
