"""Says what the engine does with each site of a model, and why."""

from collections import Counter
from typing import Any, NamedTuple

from ppl_bss.inference.core.settings import Settings
from ppl_bss.inference.planning.plan import Plan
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


def explain(plan: Plan, sites: dict[str, SiteFate], settings: Settings) -> Explanation:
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
    backend = "torch" if obstacle or settings.backend == "torch" else "fused"
    if plan.trace.stepwise:
        lines.append(f"Back end: torch, step by step, which is slower, because {obstacle}.")
    elif obstacle and settings.backend != "torch":
        lines.append(f"Back end: torch, because {obstacle}.")
    else:
        lines.append(f"Back end: {backend}, about {plan.program.size} operations for each particle and step.")
    explanation = Explanation("\n".join(lines))
    explanation.sites, explanation.filters, explanation.backend = dict(sites), sizes, backend
    return explanation
