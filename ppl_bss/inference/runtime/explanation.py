"""Says what the engine does with each site of a model, and why."""

from collections import Counter
from typing import Any, NamedTuple

from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.plan import Plan
from ppl_bss.inference.planning.proposal import DerivedGuide
from ppl_bss.inference.runtime.calls import PlannedCall
from ppl_bss.inference.runtime.runner import obstacle_to_fusing


class SiteFate(NamedTuple):
    """`fate` is `sampled`, `integrated out`, `observed` or `deterministic`."""

    fate: str
    reason: str


class Explanation(str):
    """The text, with its facts as attributes: `sites`, the Kalman `filters`' sizes, and the `backend`."""

    sites: dict[str, SiteFate]
    filters: list[int]
    backend: str

    def __repr__(self) -> str:
        return str(self)


def site_fates(plan: Plan, guide: Any) -> dict[str, SiteFate]:
    fates = {
        name: SiteFate("integrated out" if fate.integrated else "sampled", fate.reason)
        for name, fate in plan.fates.items()
    }
    described = {}
    for site in plan.trace.sites:
        fate = fates.pop(site.name, None)
        if site.replicates:
            continue
        if site.role == "observed":
            fate = SiteFate("observed", site.family)
        elif fate is None and plan.trace.eager and site.family != "Delta":
            fate = SiteFate("sampled", "the model cannot be analysed")
        elif fate is None:
            fate = SiteFate("deterministic", "a function of other values")
        elif fate.fate == "sampled" and site.guide_draw is None and plan.trace.phase == "step":
            source = type(guide).__name__ if site.name in plan.proposed else "its prior"
            fate = SiteFate(fate.fate, f"{fate.reason}; drawn from {source}")
        described[site.name] = fate
    return fates | described


def explain(call: PlannedCall, sites: dict[str, SiteFate], settings: Settings, guide: Any) -> Explanation:
    plan = call.plan
    layout = plan.after
    sizes = [size for block in layout.blocks if (size := sum(row in layout.origins for row in block))]
    width = max(map(len, ["site", *sites]))
    lines = [
        f"{name:{width}}  {fate:14}  {reason}"
        for name, (fate, reason) in [("site", ("fate", "why")), *sites.items()]
    ]
    counted = ", ".join(f"{count} of size {size}" for size, count in Counter(sizes).items())
    lines += ["", f"Kalman filters in each particle: {counted or 'none'}."]
    obstacle = obstacle_to_fusing(plan, settings)
    backend = "torch" if obstacle or settings.backend == "torch" or plan.trace.eager else "fused"
    if guide is not None and (idle := _why_idle(plan, guide)):
        lines.append(f"The guide, {type(guide).__name__}, has no effect: {idle}.")
    if call.stepwise:
        lines.append(
            f"Back end: {backend}, step by step, which is slower, because the model cannot be traced once: "
            f"{call.stepwise}."
        )
    elif obstacle and (settings.backend != "torch" or plan.dense):
        lines.append(f"Back end: torch, because {obstacle}.")
    else:
        lines.append(f"Back end: {backend}, about {plan.program.size} operations for each particle and step.")
    explanation = Explanation("\n".join(lines))
    explanation.sites, explanation.filters, explanation.backend = dict(sites), sizes, backend
    return explanation


def _why_idle(plan: Plan, guide: Any) -> str | None:
    derived = isinstance(guide, DerivedGuide)
    observations = [site for site in plan.trace.sites if site.role == "observed"]
    if derived and plan.proposed and observations and not any(site.gaussian for site in observations):
        return "no observation is Gaussian, so it proposes from the prior"
    if plan.trace.guided or plan.proposed or (plan.after.memory[1] and derived and guide.depth):
        return None
    if not derived:
        return "its step samples no site"
    if plan.trace.eager:
        return "the model cannot be analysed, so every site is drawn from its prior"
    if all(fate.integrated for fate in plan.fates.values()):
        return "every site is integrated out, so there is nothing to propose"
    if not observations:
        return "the step observes nothing"
    return "no sampled site is a Gaussian that the step uses linearly, so each is drawn from its prior"
