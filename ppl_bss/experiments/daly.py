"""Table I, the learning curves and the two-source run of Daly, Reilly and Manton (and Morelande)."""

from functools import partial
from typing import Any

import numpy as np
import torch

from ppl_bss import models
from ppl_bss.diagnostics.metrics import align, decibels, matching_outputs
from ppl_bss.experiments.results import ExperimentRequest, Result, Row, Table, mean_db_of, new_figure
from ppl_bss.experiments.trials import (
    SOURCE_COLUMNS,
    Contender,
    Estimates,
    Informed,
    Means,
    Trial,
    errors_db,
    filter_trials,
    finite_median,
    in_groups,
    refine_trials,
    simulate_trials,
    source_scores,
    squared_errors,
)
from ppl_bss.inference import SMC, BlockGuide, KalmanGuide, KalmanMove, MapVariances

STEPS, PARTICLES, BLOCK, SWEEPS, BLIND_STARTS = 500, 50, 8, 200, 8
COLUMNS = {"h": "channel", "a": "ar", "source_var": "source_var", "noise_var": "noise_var"}
PAPER = {
    "daly-simo": {
        "source_mse_db": -23.08,
        "channel_mse_db": -15.83,
        "ar_mse_db": -12.09,
        "source_var_mse_db": -46.31,
        "noise_var_mse_db": -72.40,
    },
    "daly-mimo": {"source_mse_db": -22.11},
}
_UNKNOWN_AR = {"source": {"butterworth": None, "coefficients": {"initial_var": 1.0}}}
# Worth a fifth of one sample, and ten times too large or more.
_VAGUE = {"kind": "learned", "value": 0.1, "concentration": 0.1}
_SITES = {"s": "s", "a": "a", "h": "h"}
_NOTES = [
    "oracle knows every coefficient. informed knows the first ones. blind knows only the variances.",
    "kalman is the paper's filter, with the variances known; kalman-map estimates them as the paper does.",
    f"block redraws the last {BLOCK} samples. refined adds {SWEEPS} Gibbs sweeps over the whole record.",
    "aligned first fits order, gain and delay; a blind row's median and worst are aligned.",
    "gap is the median, over trials, of the error less that of the oracle at lag 0 in the same trial.",
    "lost counts trials whose filter reported losing the source. Only the medians include them.",
]


def papers_filter(model: Any, **options: Any) -> SMC:
    """The algorithm in the summary box of the paper with Morelande."""
    return SMC(model, KalmanGuide(), PARTICLES, ess_threshold=1 / 3, moves=KalmanMove(), draws=0, **options)


def block_filter(model: Any, lag: int = BLOCK - 1, **options: Any) -> SMC:
    """By default each source sample is reported when the block has redrawn it for the last time."""
    return SMC(model, BlockGuide(BLOCK), PARTICLES, lag={"s": lag}, draws=0, **options)


def oracle_filter(model: Any, lag: int = 0) -> SMC:
    return SMC(model.given("a", "h"), None, 1, lag=lag, draws=0, moments="s")


def _oracle(name: str, trials: list[Trial]) -> Estimates:
    model = models.load(name)
    return {
        Contender("kalman", "oracle", lag): filter_trials(oracle_filter(model, lag), trials, {"s": "s"})
        for lag in (0, 5)
    }


def _informed(name: str, trials: list[Trial]) -> Estimates:
    model = Informed(models.load(name))
    block = filter_trials(block_filter(model), trials, _SITES)
    with_map = papers_filter(model, variances=MapVariances(["s", "y"]))
    variances = {"source_var": "s_variance", "noise_var": "y_variance"}
    estimates = {
        Contender("kalman", "informed", 0): filter_trials(papers_filter(model), trials, _SITES),
        Contender("kalman-map", "informed", 0): filter_trials(with_map, trials, _SITES | variances),
        Contender("block", "informed", BLOCK - 1): block,
        Contender("refined", "informed", STEPS): refine_trials(model, trials, block, list(_SITES), SWEEPS),
    }
    if name == "daly-simo":
        learning = Informed(models.load(name, source={"variance": _VAGUE}, noise={"variance": _VAGUE}))
        starts = [
            means | _residual_variances(trial, means) if means else None
            for trial, means in zip(trials, block, strict=True)
        ]
        learned = refine_trials(learning, trials, starts, [*_SITES, *variances], SWEEPS)
        estimates[Contender("refined-learning-variances", "informed", STEPS)] = learned
    return estimates


def _residual_variances(trial: Trial, means: Means) -> Means:
    """First values for the learned variances. A draw from their vague prior would be a hopeless start."""
    order, taps = means["a"].shape[-1], means["h"].shape[-1]
    padded = np.pad(means["s"], ((max(order, taps), 0), (0, 0)))
    window = np.lib.stride_tricks.sliding_window_view(padded, max(order, taps) + 1, axis=0)[..., ::-1]
    excitation = means["s"] - np.einsum("knp,knp->kn", means["a"], window[..., 1 : order + 1])
    noise = trial.truth["y"].numpy() - np.einsum("kjnl,knl->kj", means["h"], window[..., :taps])
    return {"source_var0": excitation.var(0), "noise_var0": noise.var(0)}


def _blind(name: str, trials: list[Trial]) -> Estimates:
    model = models.load(name, **_UNKNOWN_AR)
    block = filter_trials(block_filter(model, chains=BLIND_STARTS), trials, _SITES)
    return {
        Contender("best-sensors", "blind", 0): [_best_sensors(trial) for trial in trials],
        Contender("kalman", "blind", 0): filter_trials(papers_filter(model), trials, _SITES),
        Contender(f"block-best-of-{BLIND_STARTS}", "blind", BLOCK - 1): block,
        Contender("refined", "blind", STEPS): refine_trials(model, trials, block, list(_SITES), SWEEPS),
    }


def _best_sensors(trial: Trial) -> Means:
    return {"s": trial.truth["y"][:, matching_outputs(trial.truth["y"], trial.truth["s"])[0]].numpy()}


def _reproduce(name: str, request: ExperimentRequest) -> Result:
    model = models.load(name)
    trials = simulate_trials(model, STEPS, request)
    for trial in trials:
        for variance in (model.source.variance, model.noise.variance):
            trial.truth[variance.name] = torch.from_numpy(variance.value).expand(STEPS, -1)
    estimates: Estimates = {}
    for start, function in {"oracle": _oracle, "informed": _informed, "blind": _blind}.items():
        if request.start in (None, start) or start == "oracle":
            estimates |= in_groups(request, start, partial(function, name), trials)

    oracle = estimates[Contender("kalman", "oracle", 0)]
    rows = [
        _row(method, trials, means, oracle) | {"paper": PAPER[name]} for method, means in estimates.items()
    ]
    paper = {"method": "the paper", **PAPER[name]}
    labels = {key: key for key in Contender._fields}
    gap = {"gap": "median_gap_to_oracle_db"}
    others = {label.replace("_", " "): f"{label}_mse_db" for label in COLUMNS.values()}
    informed = [row for row in rows if row["start"] == "informed"]
    power = np.mean([trial.truth["y"].square().mean() for trial in trials])
    snr = decibels(power / model.noise.variance.value.mean() - 1)
    tables = [
        Table(
            f"{name}: {len(trials)} trials, mean SNR {snr:.1f} dB",
            labels | SOURCE_COLUMNS | gap,
            [paper, *rows],
        ),
    ]
    figures = {f"{name}-sources": _plot_sources(trials[0], estimates)}
    if informed:
        tables.append(
            Table("MSE of the other unknowns, informed", {"method": "method"} | others, [paper, *informed])
        )
        figures[f"{name}-learning"] = _plot_learning(trials, estimates)
    return Result(rows, tables, ["Errors are in dB, ± one standard error.", *_NOTES], figures)


simo = partial(_reproduce, "daly-simo")
mimo = partial(_reproduce, "daly-mimo")


def _row(
    method: Contender, trials: list[Trial], estimates: list[Means | None], oracle: list[Means | None]
) -> Row:
    blind = method.start == "blind"
    row = method._asdict() | source_scores(trials, estimates, blind=blind)
    gaps = errors_db(trials, estimates, aligned=blind) - errors_db(trials, oracle, aligned=False)
    row["median_gap_to_oracle_db"] = finite_median(gaps)
    for site, label in COLUMNS.items():
        row |= mean_db_of(f"{label}_mse_db", squared_errors(trials, estimates, site).mean(1))
    return row


def _plot_sources(trial: Trial, estimates: Estimates) -> Any:
    truth = trial.truth["s"].numpy()
    figure, axes = new_figure(truth.shape[1], 1, sharex=True)
    for source, panel in enumerate(axes[:, 0]):
        panel.plot(truth[:, source], "k", linewidth=1.5, label="true")
        for method, (means, *_) in estimates.items():
            if means and method.method == "refined":
                blind = method.start == "blind"
                estimate = align(means["s"], truth) if blind else means["s"]
                panel.plot(
                    estimate[:, source], linewidth=0.8, label="blind, aligned" if blind else "informed"
                )
        panel.set(xlabel="step of the first trial", ylabel=f"source {source + 1}", xlim=(0, 200))
        panel.label_outer()
    axes[0, 0].legend()
    return figure


def _plot_learning(trials: list[Trial], estimates: Estimates) -> Any:
    figure, axes = new_figure(2, 2, sharex=True)
    informed = [method for method in estimates if method.start == "informed"]
    for panel, (site, label) in zip(axes.flat, COLUMNS.items(), strict=True):
        for colour, method in enumerate(informed):
            errors = squared_errors(trials, estimates[method], site)
            if len(errors):
                panel.plot(decibels(errors.mean(0)), f"C{colour}", label=method.method)
        panel.set(title=label.replace("_", " "), xlabel="step", ylabel="MSE (dB)")
    axes[0, 0].legend(fontsize="small", title="informed")
    return figure
