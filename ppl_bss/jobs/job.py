"""One recording from file to folder, in bounded memory, and resumable at any point.

The recording is fed to a separator in blocks, and the estimates are appended to a file. A checkpoint
holds the separator's state and the length of that file, so a resumed run repeats the same arithmetic.
"""

import hashlib
import json
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ppl_bss import _config
from ppl_bss._errors import InputError, describe
from ppl_bss.io import ReadOptions, Recording, open_recording
from ppl_bss.io.reader import open_aligned
from ppl_bss.io.recording import Spool
from ppl_bss.jobs.checkpoint import START_AGAIN, WRITER, load_checkpoint, save_checkpoint
from ppl_bss.jobs.folder import SUMMARY, SUMMARY_VERSION, OutputFolder
from ppl_bss.jobs.outputs import (
    StoredEstimate,
    choose_format,
    write_csv,
    write_diagnostics,
    write_sounds,
)
from ppl_bss.separation import recipe
from ppl_bss.separation.activity import as_rttm
from ppl_bss.separation.preprocess.conditioning import Conditioned, condition
from ppl_bss.separation.preprocess.limits import check_limits
from ppl_bss.separation.preprocess.recorders import align_files
from ppl_bss.separation.types import Estimate, Options, Progress, Separation, Separator, no_progress

Summary = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """What to separate, how, and where to.

    Attributes:
        inputs: One file, or several that are stacked as channels.
        options: As for `separate`; the rate comes from the file, or from `read`.
        output_format: "wav", "flac", "csv" or "auto".
        force: Replace existing results, and any checkpoint.
        resume: Go on from a checkpoint, and skip a run that is already finished.
        command: Shown in the report.
        bits: Of a sample in a sound file; by default the most that its format has.
    """

    inputs: tuple[Path, ...]
    output: Path
    options: Options = field(default_factory=Options)
    read: ReadOptions = field(default_factory=ReadOptions)
    output_format: str = "auto"
    force: bool = False
    resume: bool = False
    checkpoint_seconds: float = 10.0
    command: str = ""
    bits: int | None = None

    @property
    def folder(self) -> OutputFolder:
        return OutputFolder(self.output)

    def check_options(self) -> None:
        """Refuses what is wrong whatever the input, before a long file is read or a batch is started."""
        options = self.options
        self.settings_files()
        chosen = recipe.load(options.inference)
        sizes = {
            name: getattr(chosen, name, None) if getattr(options, name) is None else getattr(options, name)
            for name in ("taps", "ar_order", "lag", "particles", "chains")
        }
        check_limits(samples=sys.maxsize, sensors=1, sources=options.num_sources, in_memory=False, **sizes)

    def settings_files(self) -> dict[str, Path]:
        """The user's own model and recipe files, by the option that names each."""
        found = {}
        folders: dict[str, _config.Folder] = {"model": "models", "inference": "inference"}
        for option, folder in folders.items():
            name = getattr(self.options, option)
            if name not in ("auto", *_config.named_files(folder)):
                found[option] = _config.locate(name, folder)
        return found

    def identity(self) -> dict[str, Any]:
        """All that decides the result. Files count by content, so they may be moved."""
        identity = asdict(self.options) | asdict(self.read)
        identity |= {"format": self.output_format, "bits": self.bits, WRITER: version("ppl-bss")}
        identity["input_sha256"] = [digest(path) for path in self.inputs]
        for option, path in self.settings_files().items():
            identity |= {option: "a file", f"{option}_sha256": digest(path)}
        return identity

    def admit(self, identity: Mapping[str, Any]) -> Summary | None:
        """The summary if there is nothing left to do. Refuses a run that would destroy something."""
        folder = self.folder
        folder.protect(self.inputs)
        if self.force:
            return None
        if self.resume and folder.checkpoint.exists():
            load_checkpoint(folder.checkpoint, identity)
        elif self.resume and (summary := folder.finished(identity)):
            return summary | {"status": "skipped"}
        elif folder.checkpoint.exists():
            raise InputError(f"{self.output} holds an unfinished run: give --resume, or {START_AGAIN}")
        else:
            folder.require_no_results(identity)
        return None


def digest(path: Path) -> str:
    """The SHA-256 of a file, by which a run knows its input."""
    if not path.is_file():
        open_recording(path)  # It names the cause.
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class _Streamed:
    separator: Separator
    estimates: Spool
    posterior: Any
    resumed_from: int | None


def _open_estimates(job: Job, state: Mapping[str, Any], sources: int, steps: int) -> Spool:
    """The estimates that the checkpoint `state` counts on. Those of release 0.1.0 have no checksum."""
    if state.get("steps", steps) != steps:
        raise InputError(f"the input is not read as it was when this run began: {START_AGAIN}")
    path = job.folder.work / "estimates.f64"
    try:
        estimates = Spool(Estimate.empty(sources).packed().shape[1], path, state["written"])
    except EOFError as error:
        raise InputError(f"the unfinished run is damaged ({error}): {START_AGAIN}") from None
    if state.get("checksum", estimates.checksum) != estimates.checksum:
        raise InputError(f"the unfinished run is damaged ({path} fails its checksum): {START_AGAIN}")
    return estimates


def _stream(
    job: Job,
    identity: Mapping[str, Any],
    signal: Conditioned,
    options: Options,
    progress: Progress,
    names: list[str],
) -> _Streamed:
    """Runs the separator over the signal, from the start or from the checkpoint.

    A short recording's posterior is kept whole, and made again on resuming. A long one's is sketched.
    """
    from ppl_bss.diagnostics.sketch import Sketch
    from ppl_bss.separation import api  # Imported late, so that bad input is refused at once.

    checkpoint, kept = job.folder.checkpoint, api.posterior_length(options.rate)
    if resuming := checkpoint.exists() and not job.force:
        state = load_checkpoint(checkpoint, identity)
        separator = api.restore(state["separator"])
    else:
        separator = api.begin(signal, options, progress)
        state = {"windows": []} if len(signal) > kept else {"first": deepcopy(separator.state_dict())}
        state |= {"fed": 0, "written": 0}
        checkpoint.unlink(missing_ok=True)
    estimates = _open_estimates(job, state, separator.settings["num_sources"], len(signal))
    sketch = (
        Sketch(len(signal), kept, names, state["windows"], state["written"]) if "windows" in state else None
    )

    def save(fed: int) -> float:
        estimates.sync()
        reached = {"separator": separator.state_dict(), "fed": fed, "written": len(estimates)}
        checks = {"checksum": estimates.checksum, "steps": len(signal)}
        save_checkpoint(checkpoint, identity, state | reached | checks)
        return time.monotonic() + job.checkpoint_seconds

    due, pieces = save(state["fed"]), list[Any]()
    progress("separating", state["fed"], len(signal))
    for fed, estimate in api.run_blocks(separator, signal, state["fed"]):
        if not (np.isfinite(estimate.sources).all() and np.isfinite(estimate.dry).all()):
            checkpoint.unlink()
            raise RuntimeError(f"the estimate stopped being finite after step {len(estimates)}")
        estimates.append(estimate.packed())
        if sketch:
            sketch.add(len(estimate), estimate.posteriors)
        elif not state["fed"]:
            pieces += estimate.posteriors
        if time.monotonic() >= due and fed < len(signal) and not (sketch and sketch.is_open):
            due = save(fed)
        progress("separating", fed, len(signal))

    if sketch:
        posterior: Any = sketch.archive()
    else:
        posterior = (
            api.replay_posterior(state["first"], signal) if state["fed"] else api.join_posteriors(pieces)
        )
    resumed_from = int(signal.positions(np.array(state["fed"]))) if resuming else None
    return _Streamed(separator, estimates, posterior, resumed_from)


def _check_channels(job: Job, recording: Recording, signal: Conditioned) -> list[str]:
    """Catches one microphone's file given where all were meant, and mono saved as stereo."""
    if signal.shape[1] > 1:
        return []
    hint = "if there is a file for each microphone, give them all with --stack"
    if (job.options.num_sources or 1) > 1 and job.options.model == "auto":
        cause = "; ".join([*signal.warnings, hint])
        raise InputError(f"{job.inputs[0]}: one usable channel cannot tell sources apart: {cause}")
    return [f"the input has one channel: {hint}"] * (recording.shape[1] == 1)


def _write(job: Job, folder: Path, recording: Recording, signal: Conditioned, run: _Streamed) -> Summary:
    """Writes every result but the summary into `folder`, and returns the summary's account of them."""
    from ppl_bss.separation import api

    settings, warnings, channel = api.describe(signal, run.separator)
    warnings = [*recording.warnings, *_check_channels(job, recording, signal), *warnings]
    warnings += api.check(signal, run.estimates, settings, recording.rate)
    stored, gains = StoredEstimate(run.estimates, signal), {}
    if sound := choose_format(job.output_format, job.bits, recording):
        gains = write_sounds(folder, stored, recording, sound, warnings)
    else:
        write_csv(folder, stored, recording)
    if (activity := api.activity_of(signal, run.separator, run.estimates, recording.rate)) is not None:
        (folder / "activity.rttm").write_text(as_rttm(activity, job.inputs[0].stem), encoding="utf-8")
    mixing = api.mixing_of(signal, settings, channel)
    result = Separation(
        **stored.whole(),
        posterior=run.posterior,
        settings=settings,
        warnings=warnings,
        channel=channel,
        rate=recording.rate,
        mixing=mixing,
        activity=activity,
    )
    title = ", ".join(path.name for path in job.inputs)
    try:
        verdict = write_diagnostics(folder, result, recording, signal, title=title, command=job.command)
    except OSError:
        raise
    except Exception as error:  # It would fail again on --resume, and the sources would never be delivered.
        warnings.append(f"the posterior and the report could not be made: {describe(error)}")
        verdict = {"status": "warn", "headline": "This run could not be checked."}
        for name in ("posterior.nc", "report.html"):
            (folder / name).unlink(missing_ok=True)
    return {
        "read": recording.description,
        "samples": len(recording),
        "rate": recording.rate,
        "channels": [recording.names[sensor] for sensor in signal.sensors],
        "settings": settings,
        "warnings": warnings,
        "verdict": verdict,
        "files": sorted(path.name for path in folder.iterdir()),
        **gains,
        **({} if mixing is None else {"mixing": mixing.tolist()}),
    }


def run_job(
    job: Job, progress: Progress = no_progress, announce: Callable[[str], None] = lambda text: None
) -> Summary:
    """Separates the job's recording into its folder, and returns what summary.json holds.

    Args:
        announce: Told what was read, as soon as that is known.
    """
    folder, identity = job.folder, job.identity()
    with folder.locked():
        if summary := job.admit(identity):
            return summary
        progress("reading", 0, 1)
        recording = open_aligned(job.inputs, job.read, align_files, job.options.reference)
        announce(recording.description)
        choose_format(job.output_format, job.bits, recording)
        options = replace(job.options, rate=recording.rate)
        signal = condition(recording, options.reference, keep_extremes=options.keep_extremes)
        _check_channels(job, recording, signal)
        run = _stream(job, identity, signal, options, progress, [recording.names[k] for k in signal.sensors])

        progress("writing", 0, 1)
        staging = folder.fresh_staging()
        with closing(run.estimates):
            written = _write(job, staging, recording, signal, run)
        summary = {"format_version": SUMMARY_VERSION, "status": "done", **written, "identity": identity}
        (staging / SUMMARY).write_text(json.dumps(summary, indent=2, default=np.generic.item) + "\n")
        folder.publish(staging)
    return (
        summary
        if run.resumed_from is None
        else summary | {"status": "resumed", "resumed_from": run.resumed_from}
    )
