"""The checks behind the verdict. docs/diagnostics.md lists their limits and how those were tried."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from ppl_bss._archive import Archive
from ppl_bss._errors import FAILED, NOTE
from ppl_bss.diagnostics import adequacy
from ppl_bss.diagnostics.agreement import agreement, by_site

Status = Literal["pass", "warn", "fail", "skipped"]

_SIGNIFICANT = 1e-3
_DRAWS_FAIL, _DRAWS_WARN = 5, 10
_COLLAPSED_FAIL = 0.1
_FEWEST_PARTICLES = 4
_MODE_R_HAT, _MODE_GAP, _R_HAT_WARN = 1.5, 0.3, 1.4
_PREDICTABLE_FAIL, _PREDICTABLE_WARN = 0.1, 0.03
_DISTANCE_FAIL, _DISTANCE_WARN = 0.2, 0.1
_COVERAGE_FAIL, _COVERAGE_WARN = 0.7, 0.8
_ACCEPTANCE_WARN = 0.02
_LAST_TAP_WARN = 0.15


class Finding(NamedTuple):
    """One check's outcome, with the numbers behind it. `advice` says what to change."""

    check: str
    status: Status
    message: str
    advice: str = ""
    figures: dict[str, float] = {}  # noqa: RUF012


def _grade(fails: object, warns: object) -> Status:
    return "fail" if fails else "warn" if warns else "pass"


def _finding(check: str, status: Status, message: str, advice: str, **figures: float) -> Finding:
    return Finding(check, status, message, "" if status == "pass" else advice, figures)


def _option(archive: Archive, command: str, keyword: str, value: object) -> str:
    """A setting as the user of `separate` writes it, or as the user of `SMC` does."""
    return f"--{command} {value}" if "separation" in archive.attrs else f"{keyword}={value}"


def _more_particles(archive: Archive, factor: int) -> str:
    count = max(factor * archive.recall("engine")["num_particles"], 16)
    return f"more particles ({_option(archive, 'particles', 'num_particles', count)})"


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + "." * (not text.endswith("."))


def separation(archive: Archive) -> Iterator[Finding]:
    """What `separate` itself noticed in the input and in its search for the channel."""
    for warning in archive.recall("warnings", []):
        message, advises, advice = warning.partition(": try ")
        advice = _sentence(f"try {advice}") if advises else ""
        if warning.startswith(FAILED):
            advice = advice or "Check the number of sources, then try --inference thorough or another --seed."
            yield Finding("separation", "fail", _sentence(message.removeprefix(FAILED)), advice)
        elif warning.startswith(NOTE):
            yield Finding("recording", "pass", _sentence(warning.removeprefix(NOTE)))
        else:
            yield Finding("separation" if advises else "recording", "warn", _sentence(message), advice)


def fit(archive: Archive) -> Iterator[Finding]:
    """The figures of `separate`'s checks over the whole recording. Those that went wrong are warnings."""
    if figures := archive.recall("separation", {}).get("quality"):
        message = f"Over the whole recording, {figures['unexplained']:.0%} of the signal is in no output."
        if "correlation" in figures:
            message += f" The outputs' amplitudes correlate by {max(figures['correlation'], 0):.2f} at most."
        yield Finding("fit", "pass", message, figures=figures)


def _effective_draws(archive: Archive, *, static: bool) -> dict[str, float]:
    """The median for each site whose moments the run reported, since those are what it was run for."""
    sites, reported = archive.variables("posterior"), archive.recall("engine")["moments"]
    return {
        site: float(np.nanmedian(values))
        for site, values in by_site(archive, "effective_draws").items()
        if ("time" not in sites[site].dims) == static
        and (static or not reported or site in reported)
        and np.isfinite(values).any()
    }


def _limit_scale(archive: Archive) -> float:
    """The factor on the limits for effective draws. A run that keeps few cannot show more than those."""
    return min(archive.recall("engine")["draws"] / (2 * _DRAWS_WARN), 1)


def particles(archive: Archive) -> Iterator[Finding]:
    statistics, engine = archive.groups["sample_stats"], archive.recall("engine")
    count, advice = engine["num_particles"], f"Use {_more_particles(archive, 8)}"
    if not engine["sampled"]:
        yield Finding("particles", "pass", "Every site is integrated out, so the filter is exact.")
        return
    if count < _FEWEST_PARTICLES:
        message = f"Too few particles: {count} cannot represent {', '.join(engine['sampled'])}."
        yield Finding("particles", "fail", message, advice + ".", {"particles": count})
        return
    ess, collapsed = float(np.median(statistics["ess"].values)), float(statistics["collapsed"].values.mean())
    resampled = float(statistics["resampled"].values.mean())
    effective = _effective_draws(archive, static=False)
    message = (
        f"The median effective sample size is {ess:.1f} of {count}. The filter resampled at {resampled:.0%} "
        f"of the steps, and one particle had nearly all the weight at {collapsed:.1%}."
    )
    fewest = min(effective.values(), default=np.inf)
    if effective:
        site = min(effective, key=effective.__getitem__)
        message += f" The {engine['draws']} draws of {site!r} are worth about {fewest:.0f} independent ones."
        if archive.variables("posterior")[site].attrs["lag"]:
            advice += ", or a shorter lag"
    if engine["guide"] is None and "separation" not in archive.attrs:
        advice += ", or a guide that sees the data, such as KalmanGuide()"
    scale = _limit_scale(archive)
    status = _grade(fewest < scale * _DRAWS_FAIL or collapsed > _COLLAPSED_FAIL, fewest < scale * _DRAWS_WARN)
    message = "Too few particles. " * (status != "pass") + message
    figures = {"ess": ess, "resampled": resampled, "collapsed": collapsed, "effective_draws": fewest}
    yield _finding("particles", status, message, advice + ".", **figures)


def ancestors(archive: Archive) -> Iterator[Finding]:
    """A static site is drawn once, so resampling can only thin out its values."""
    sites, effective = archive.variables("posterior"), _effective_draws(archive, static=True)
    effective = {site: value for site, value in effective.items() if sites[site].attrs["fate"] == "sampled"}
    if not effective:
        return
    site = min(effective, key=effective.__getitem__)
    left = float(np.median(by_site(archive, "ancestors")[site]))
    scale = _limit_scale(archive)
    yield _finding(
        "ancestors",
        _grade(effective[site] < scale * _DRAWS_FAIL / 2, effective[site] < scale * _DRAWS_WARN),
        f"The draws of the static site {site!r} descend from {left:.0f} of the first particles.",
        f"Integrate it out, let it drift slowly, or use {_more_particles(archive, 8)}.",
        ancestors=left,
    )


def chains(archive: Archive) -> Iterator[Finding]:
    count = archive.recall("engine")["chains"]
    if count == 1:
        advice = f"Run with {_option(archive, 'chains', 'chains', 4)} to compare independent runs."
        yield Finding("chains", "skipped", "There is one chain.", advice)
        return
    found, accounts = agreement(archive), archive.recall("alignment", [])
    if any(np.any(account.get("delay", 0)) for account in accounts):
        found = {site: each for site, each in found.items() if site not in ("s", "h", "s0", "h0")}
        yield Finding(
            "chains",
            "warn",
            "The chains are in different modes: they hold the same source at different delays.",
            "Read 's' and 'h' one chain at a time, or fix the delay with channel.unit_direct_path.",
        )
    elif any(
        np.any(np.diff(each.get("order", [0]), axis=0)) or np.min(each.get("gain", 1)) < 0
        for each in accounts
    ):
        yield Finding(
            "labelling",
            "warn",
            "The chains differ in the sources' sign or order. The exported draws have been aligned.",
            "Posterior.mean pools the chains as they are: use by_chain=True, or the exported draws.",
        )
    if not found:
        return
    modes = {site: each for site, each in found.items() if each.r_hat > _MODE_R_HAT and each.gap > _MODE_GAP}
    # Any site can reveal a mode, but narrow bands matter only in the sites that the run reports.
    reported = [site for site in archive.recall("engine")["moments"] or () if site in found]
    site = max(modes or reported or found, key=lambda name: found[name].r_hat)
    r_hat, gap = found[site]
    figures = f"R-hat is {r_hat:.2f} for {site!r}, whose means differ by {gap:.0%} of its size."
    status = _grade(modes, r_hat > _R_HAT_WARN)
    message, advice = {
        "pass": (f"The {count} chains agree. At worst, {figures}", ""),
        "warn": (
            f"The chains differ by more than their credible bands allow: {figures}",
            f"Pool the chains, since one alone is overconfident, or use {_more_particles(archive, 8)}.",
        ),
        "fail": (
            f"The chains are in different modes: {figures}",
            "Start from an informed or acquired state, remove the ambiguity from the model, "
            f"or use {_more_particles(archive, 8)}.",
        ),
    }[status]
    yield _finding("chains", status, message, advice, r_hat=r_hat, gap=gap)


def evidence(archive: Archive) -> Iterator[Finding]:
    """The variance of a sound filter's log evidence grows by far less than 1 in each step."""
    values = archive.groups["sample_stats"]["log_evidence"].values
    if len(values) == 1:
        return
    totals = values.reshape(len(values), -1).sum(1)
    spread = float(totals.std(ddof=1))
    status = _grade(spread**2 > max(archive.attrs["steps"], 25) * values[0].size, False)
    message = f"The chains' log evidence is at best {totals.max():.1f}, with a spread of {spread:.2g}."
    if status == "fail":
        message += (
            f" Chain {totals.argmin()} has lost track, or is in a poorer mode than chain {totals.argmax()}."
        )
    elif spread > 3:
        message += " That is too rough to compare models that are close."
    advice = f"Use {_more_particles(archive, 8)}, or a guide that looks further ahead."
    yield _finding("evidence", status, message, advice, spread=spread)


def moves(archive: Archive) -> Iterator[Finding]:
    statistics = archive.groups["sample_stats"]
    if "acceptance" not in statistics:
        return
    for move, rates in zip(
        statistics["move"].values, np.moveaxis(statistics["acceptance"].values, -1, 0), strict=True
    ):
        if np.isfinite(rates).any():
            rate = float(np.nanmean(rates))
            message = f"The move {str(move)!r} was accepted {rate:.0%} of the time."
            advice = "It renews almost nothing: shorten its reach, or drop it."
            yield _finding("moves", _grade(False, rate < _ACCEPTANCE_WARN), message, advice, acceptance=rate)


def taps(archive: Archive) -> Iterator[Finding]:
    """With as many sources as sensors, filters that the user cut short can still forecast well."""
    settings, channel = archive.recall("separation", {}), archive.variables("posterior").get("h")
    if channel is None or channel.dims[-1] != "tap":
        return
    # Only a run that took its sensors' levels from the data fitted free filters; others follow their priors.
    if "sensor_levels" not in settings or "taps" in settings["estimated"] or channel.values.shape[-1] == 1:
        return
    energy = (channel.values**2).sum((0, 1, 2, 3))
    share = float((energy[:, -1] / energy.sum(-1)).max())
    message = f"The last tap holds up to {share:.0%} of a source's filters' energy."
    advice = "The filters have not died away, so there may be too few taps: leave out --taps, or raise it."
    yield _finding("taps", _grade(False, share > _LAST_TAP_WARN), message, advice, last_tap=share)


def _richer_model(archive: Archive) -> str:
    settings = archive.recall("separation", {})
    if "bands" in settings:
        return "The echoes may outlast the model's taps, or there may be more sources or a moving one."
    if settings.get("still_mixing"):
        return (
            "Real sources often lead or follow each other, as the parts of a heartbeat do. "
            "If the sensors have delays between them, name a model with filters."
        )
    if taps := settings.get("taps"):
        return (
            f"There may be too few taps (try --taps {2 * taps}), too few sources, too little drift, "
            "or noise that is not white."
        )
    if "tap" in archive.groups.get("posterior", {}):
        return "There may be too few taps, too low an AR order, too few sources or too little drift."
    return "The model lacks memory that the data have: give it a higher order, more lags or more states."


def forecasts(archive: Archive) -> Iterator[Finding]:
    pit = adequacy.transforms(archive)
    if pit is None:
        advice = "Run with predictions=True."
        message = "The run kept no one-step forecasts, so the model's fit was not checked."
        if archive.recall("separation", {}).get("quality"):
            message = "The run kept no one-step forecasts, so its credible bands were not checked."
        yield Finding("forecasts", "skipped", message, "" if "separation" in archive.attrs else advice)
        return
    predictable, p_value, *_ = adequacy.whiteness(pit)
    size = predictable * (p_value < _SIGNIFICANT)
    # Real noise is seldom white. If the data chose the taps, that is the likelier cause, and a milder one.
    settings = archive.recall("separation", {"estimated": ()})
    excused = "taps" in settings.get("estimated", ("taps",)) or settings.get("still_mixing")
    status = _grade(size > _PREDICTABLE_FAIL and not excused, size > _PREDICTABLE_WARN)
    message = f"Earlier forecast errors explain {predictable:.1%} of the next one"
    message += (
        ": the model misses something, so its credible bands are too narrow." if status != "pass" else "."
    )
    yield _finding(
        "whiteness", status, message, _richer_model(archive), predictable=predictable, p_value=p_value
    )

    distance, p_value, coverage = adequacy.uniformity(pit)
    status = "pass"
    if p_value < _SIGNIFICANT:
        status = _grade(
            distance > _DISTANCE_FAIL or coverage < _COVERAGE_FAIL,
            distance > _DISTANCE_WARN or coverage < _COVERAGE_WARN,
        )
    message = (
        f"{coverage:.0%} of the observations lie in their 90% forecast intervals, "
        f"and their transforms are {distance:.2f} from uniform."
    )
    advice = "The forecasts are too narrow or off centre: allow more noise, more drift or heavier tails."
    if coverage > 0.9:
        advice = "The forecasts are too wide: lower the noise or source variance, or let it change over time."
    yield _finding(
        "calibration", status, message, advice, distance=distance, p_value=p_value, coverage=coverage
    )


OF_A_POSTERIOR: tuple[Callable[[Archive], Iterator[Finding]], ...] = (
    particles,
    ancestors,
    chains,
    evidence,
    moves,
    taps,
    forecasts,
)
