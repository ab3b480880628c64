"""`ppl-bss demo`: mixes two synthetic talkers, separates them blind, and scores the result."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ppl_bss._errors import InputError
from ppl_bss.cli._common import Force, Json, Seed, print_json, progress_bar, say
from ppl_bss.cli.score import open_sources, print_scores, score_sources
from ppl_bss.cli.separate import describe_settings

if TYPE_CHECKING:
    import numpy as np

_RATE, _TALKERS, _MICROPHONES, _TAPS, _SNR_DB = 8000, 2, 3, 8, 20


def _mix(samples: int, seed: int) -> tuple["np.ndarray", "np.ndarray"]:
    """A noisy convolutive mixture, (samples, microphones), and each talker at microphone 1."""
    import numpy as np

    from ppl_bss.models.synthetic_speech import synthetic_speech

    generator = np.random.default_rng(seed)
    speech = synthetic_speech(samples, _TALKERS, _RATE, seed)
    filters = generator.normal(size=(_MICROPHONES, _TALKERS, _TAPS)) * 0.75 ** np.arange(_TAPS)
    heard = np.array(
        [[np.convolve(*pair)[:samples] for pair in zip(speech.T, row, strict=True)] for row in filters]
    )
    heard /= heard[0].std(1)[:, None]
    mixture = heard.sum(1).T
    mixture += generator.normal(size=mixture.shape) * mixture.std() * 10 ** (-_SNR_DB / 20)
    gain = 0.7 / np.abs(mixture).max()
    return gain * mixture, gain * heard[0].T


def _draw(
    path: Path, microphone: "np.ndarray", truth: "np.ndarray", estimate: "np.ndarray", scores: dict
) -> None:
    import numpy as np
    from matplotlib.figure import Figure

    from ppl_bss.io import atomic_path

    figure = Figure(figsize=(10, 6), layout="constrained")
    top, *rows = figure.subplots(1 + _TALKERS, sharex=True, sharey=True)
    seconds = np.arange(len(truth)) / _RATE
    top.plot(seconds, microphone, color="0.35", linewidth=0.5)
    top.set_title(f"Microphone 1 of {_MICROPHONES}: both talkers, and noise", loc="left")
    for k, axes in enumerate(rows):
        source = estimate[:, scores["outputs"][k] - 1]
        axes.plot(seconds, source, color="tab:blue", linewidth=0.5, label="separated")
        axes.plot(seconds, source - truth[:, k], color="tab:orange", linewidth=0.5, label="its error")
        before, after = scores["mixture_si_sdr_db"][k], scores["si_sdr_db"][k]
        axes.set_title(f"Talker {k + 1}: SI-SDR {before:.1f} dB before, {after:.1f} dB after", loc="left")
    for line in rows[0].legend(loc="upper right", ncols=2).get_lines():
        line.set_linewidth(2)
    rows[-1].set(xlabel="seconds", xlim=(0, seconds[-1]))
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path(
        "demo-output"
    ),
    seconds: Annotated[float, typer.Option(min=0.5, max=60, help="Length of the mixture.")] = 3.0,
    inference: Annotated[str, typer.Option(help="A recipe: fast, default or thorough.")] = "default",
    seed: Seed = 0,
    force: Force = False,
    json: Json = False,
) -> None:
    """Mix two synthetic talkers, separate them, and print the scores before and after."""
    from ppl_bss.io import write_audio
    from ppl_bss.jobs.job import Job, run_job
    from ppl_bss.separation.types import Options

    mix_path, truth_path, picture = (output / name for name in ("demo_mix.wav", "demo_truth.wav", "demo.png"))
    options = Options(num_sources=_TALKERS, inference=inference, seed=seed)
    words = [
        "ppl-bss",
        "separate",
        mix_path,
        "-n",
        _TALKERS,
        "-o",
        output,
        "--inference",
        inference,
        "--seed",
        seed,
    ]
    job = Job((mix_path,), output, options, force=True, command=shlex.join([*map(str, words), "--force"]))
    job.check_options()
    if (job.folder.results() or job.folder.checkpoint.exists()) and not (force or mix_path.exists()):
        raise InputError(
            f"{output} holds results that are not the demo's: choose another -o, or give --force"
        )

    say(f"mixing {_TALKERS} synthetic talkers into {_MICROPHONES} microphones, with echoes and noise")
    mixture, truth = _mix(round(seconds * _RATE), seed)
    output.mkdir(parents=True, exist_ok=True)
    write_audio(mix_path, mixture, _RATE)
    write_audio(truth_path, truth, _RATE)
    say(f"separating them, knowing only their number: {job.command}")
    with progress_bar() as progress:
        summary = run_job(job, progress)
    for warning in summary["warnings"]:
        say(f"warning: {warning}")

    estimate = open_sources(output)[:]
    scores = score_sources(estimate, truth, mixture[:, 0])
    _draw(picture, mixture[:, 0], truth, estimate, scores)
    if json:
        print_json({"status": "done", "output": output, "picture": picture, **scores})
        return
    print(describe_settings(summary["settings"]), end="\n\n")
    print_scores(scores)
    print(f"\nSee {picture}, and open {output / 'report.html'} to listen.")
