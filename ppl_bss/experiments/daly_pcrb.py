"""Figure 5 of Daly, Reilly and Manton: one-step prediction of the source against the bound, over SNR."""

from functools import partial
from typing import Any

import numpy as np

from ppl_bss import models
from ppl_bss.diagnostics.metrics import decibels
from ppl_bss.diagnostics.pcrb import pcrb
from ppl_bss.experiments.daly import block_filter, oracle_filter, papers_filter
from ppl_bss.experiments.results import ExperimentRequest, Result, Row, Table, new_figure
from ppl_bss.experiments.trials import (
    Contender,
    Estimates,
    Informed,
    Trial,
    filter_trials,
    in_groups,
    simulate_trials,
    source_scores,
)

POLE, STEPS = 0.9535, 200
SNRS_DB = (0, 5, 10, 15, 20, 25, 30)
PAPER_GAP_DB = 1.0
_REALISATIONS = 5000


def _model(snr_db: float) -> Any:
    base = models.load("daly-simo")
    source_power = base.source.variance.value.item() / (1 - POLE**2)
    noise_var = source_power * base.channel.coefficients.initial_var[0].sum() / 10 ** (snr_db / 10)
    coefficients = {"initial_mean": POLE, "decay": 1.0, "drift_var": 0.0}
    return models.load(
        "daly-simo",
        window_var=source_power,
        source={"order": 1, "butterworth": None, "coefficients": coefficients},
        noise={"variance": noise_var},
    )


def _predictions(snr_db: float, trials: list[Trial]) -> Estimates:
    model = _model(snr_db)
    filters = {
        Contender("kalman", "oracle", -1): oracle_filter(model),
        Contender("kalman", "informed", -1): papers_filter(Informed(model), sample="s", moments="s"),
        Contender("block", "informed", -1): block_filter(Informed(model), lag=0, sample="s", moments="s"),
        Contender("block", "blind", -1): block_filter(model, lag=0, sample="s", moments="s"),
    }
    estimates = {method: filter_trials(smc, trials, {"s": "s"}) for method, smc in filters.items()}
    for means in filter(None, (means for by_trial in estimates.values() for means in by_trial)):
        means["s"] = POLE * np.pad(means["s"], ((1, 0), (0, 0)))[:-1]
    return estimates


def _bound_db(trials: int, seed: int, snr_db: float) -> float:
    # A zero-mean channel shares no Fisher information with the source, so revealing it leaves the bound as
    # it is. One bound then serves the oracle, the informed and the blind filters.
    realisations = min(_REALISATIONS, 100 * trials)
    bound = pcrb(_model(snr_db), STEPS, realisations, seed, known=("h0", "h"))
    return float(decibels(bound.predicted["s"].mean()))


def run(request: ExperimentRequest) -> Result:
    bounds = request.map("bound", partial(_bound_db, request.trials, request.seed + 1), SNRS_DB)
    rows: list[Row] = []
    for snr_db, bound_db in zip(SNRS_DB, bounds, strict=True):
        trials = simulate_trials(_model(snr_db), STEPS, request)
        estimates = in_groups(request, f"SNR {snr_db} dB", partial(_predictions, snr_db), trials)
        for method, means in estimates.items():
            # Fitting a delay would turn a prediction into an estimate of the past.
            row = (
                {"snr_db": snr_db}
                | method._asdict()
                | source_scores(trials, means, blind=method.start == "blind", max_delay=0)
            )
            gap = None if row["source_mse_db"] is None else row["source_mse_db"] - bound_db
            rows.append(row | {"pcrb_db": bound_db, "gap_db": gap, "paper_gap_db": PAPER_GAP_DB})
    columns = {
        "SNR": "snr_db",
        "method": "method",
        "start": "start",
        "bound": "pcrb_db",
        "prediction MSE": "source_mse_db",
        "aligned": "aligned_source_mse_db",
        "gap": "gap_db",
        "paper's gap, at most": "paper_gap_db",
        "lost": "lost",
    }
    notes = [
        "Figures are in dB, ± one standard error. The paper gives neither its SNRs nor its start.",
        "A blind filter cannot know the source's sign, so read its aligned error, which fits a gain.",
    ]
    table = Table(
        f"One-step prediction of the source, {request.trials} trials of {STEPS} steps", columns, rows
    )
    return Result(rows, [table], notes, {"daly-pcrb": _plot(rows, bounds)})


def _plot(rows: list[Row], bounds: list[float]) -> Any:
    figure, axes = new_figure(1, 1)
    panel = axes[0, 0]
    panel.plot(SNRS_DB, bounds, "k", label="posterior Cramér-Rao bound")
    panel.fill_between(SNRS_DB, bounds, np.add(bounds, PAPER_GAP_DB), color="0.9", label="the paper's 1 dB")
    for label in dict.fromkeys((row["method"], row["start"]) for row in rows if row["start"] != "blind"):
        errors = [row["source_mse_db"] for row in rows if (row["method"], row["start"]) == label]
        panel.plot(SNRS_DB, np.array(errors, float), "o-", label=", ".join(label))
    panel.set(xlabel="SNR (dB)", ylabel="prediction MSE (dB)")
    panel.legend()
    return figure
