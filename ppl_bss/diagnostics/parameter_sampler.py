"""The checks of what `sample_parameters` drew."""

import math
from collections.abc import Iterator

from ppl_bss._archive import Archive
from ppl_bss.diagnostics.checks import Finding, Status

# Past these, chains are in different places or have hardly moved. They warn where the sampler itself does.
_R_HAT_FAIL, _EFFECTIVE_FAIL = 1.2, 30


def parameter_sampler(archive: Archive) -> Iterator[Finding]:
    run = archive.recall("parameter_sampler")
    r_hat_limit, fewest_effective, noisy = run["limits"]
    worst, fewest = max(run["r_hat"], key=run["r_hat"].get), min(run["ess"], key=run["ess"].get)
    r_hat, ess, variance = run["r_hat"][worst], run["ess"][fewest], run["likelihood_variance"]
    status: Status = "warn" if r_hat > r_hat_limit or ess < fewest_effective else "pass"
    status = "fail" if r_hat > _R_HAT_FAIL or ess < _EFFECTIVE_FAIL else status
    message = f"R-hat is at most {r_hat:.2f}, for {worst!r}. "
    message += f"The draws of {fewest!r} are worth {ess:.0f} independent ones."
    advice = "Ask for more draws, or narrow vague priors." * (status != "pass")
    yield Finding("mixing", status, message, advice, {"r_hat": r_hat, "ess": ess})
    if not math.isnan(variance):
        message = (
            f"With {run['num_particles']} particles the log likelihood has a variance of {variance:.2g}."
        )
        advice = "Give more num_particles, or a guide such as KalmanGuide()." * (variance > noisy)
        message = message if variance else "Given the parameters, the likelihood is exact."
        yield Finding("particles", "warn" if advice else "pass", message, advice, {"variance": variance})
    if not run["complete"]:
        message = (
            f"The run was interrupted, and its draws are given only {archive.attrs['steps']} observations."
        )
        yield Finding("data", "fail", message, "Run it to the end.")
    message = "The model's fit is checked by a filter's one-step forecasts, which a sampler does not keep."
    yield Finding("forecasts", "skipped", message, "Run SMC(..., predictions=True) at the parameters found.")
