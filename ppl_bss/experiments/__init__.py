"""The experiments of the five papers, which `ppl-bss reproduce` runs. One module per paper."""

import pkgutil
from dataclasses import replace

from ppl_bss._errors import suggest
from ppl_bss.experiments.results import ExperimentRequest, Result

__all__ = ["ExperimentRequest", "Result", "reproduce"]

# The function behind each name, and its default number of trials.
EXPERIMENTS = {
    "daly-simo": ("daly:simo", 50),
    "daly-mimo": ("daly:mimo", 20),
    "daly-pcrb": ("daly_pcrb:run", 20),
    "andrieu": ("andrieu:run", 10),
    "todorovic": ("todorovic:run", 6),
    "guides": ("guides:run", 20),
}


def reproduce(name: str, request: ExperimentRequest) -> Result:
    if name not in EXPERIMENTS:
        raise ValueError(f"There is no experiment {name!r}. {suggest(name, EXPERIMENTS)}")
    if request.recordings and name != "todorovic":
        raise ValueError(f"{name} simulates its own data. Only todorovic takes --recordings.")
    if request.start and (
        name not in ("daly-simo", "daly-mimo") or request.start not in ("informed", "blind")
    ):
        raise ValueError("--start is informed or blind, and applies only to daly-simo and daly-mimo.")
    function, trials = EXPERIMENTS[name]
    return pkgutil.resolve_name(f"{__name__}.{function}")(replace(request, trials=request.trials or trials))
