"""The verdict on the chains of `refine`."""

from collections.abc import Iterator

from ppl_bss._archive import Archive
from ppl_bss.diagnostics.checks import Finding, Status

_R_HAT_FAIL, _EFFECTIVE_FAIL = 1.5, 10


def refinement(archive: Archive) -> Iterator[Finding]:
    run = archive.recall("refinement")
    figures, (r_hat_limit, fewest_effective, fewest_draws) = run["mixing"], run["limits"]
    if run["exact"]:
        yield Finding("mixing", "pass", "Every sweep is an exact and independent draw from the posterior.")
    elif not figures:
        yield Finding("mixing", "skipped", "Too few draws were kept.", f"Keep at least draws={fewest_draws}.")
    else:
        worst = max(figures, key=lambda site: figures[site][0])
        fewest = min(figures, key=lambda site: figures[site][1])
        r_hat, ess = figures[worst][0], figures[fewest][1]
        status: Status = "warn" if r_hat > r_hat_limit or ess < fewest_effective else "pass"
        status = "fail" if r_hat > _R_HAT_FAIL or ess < _EFFECTIVE_FAIL else status
        message = f"R-hat is {r_hat:.2f} for {worst!r}. "
        message += f"The draws of {fewest!r} are worth {ess:.0f} independent ones."
        advice = "Run more sweeps, or start from a filter's posterior." * (status != "pass")
        yield Finding("mixing", status, message, advice, {"r_hat": r_hat, "ess": ess})
    message = "The model's fit is checked by a filter's one-step forecasts, which `refine` does not keep."
    yield Finding("forecasts", "skipped", message, "Run SMC(..., predictions=True).")
