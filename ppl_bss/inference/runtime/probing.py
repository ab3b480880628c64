"""Analyses a model that has not been given any data yet, and leaves it as it was."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

from ppl_bss.inference.core.arguments import Arguments
from ppl_bss.inference.runtime.explanation import Explanation, explain
from ppl_bss.inference.runtime.filtering import Filtering
from ppl_bss.inference.runtime.planner import Planner

_LONGEST_GUESS = 16


@contextmanager
def model_restored(planner: Planner) -> Iterator[None]:
    """Undoes what the calls within do to the model, such as counting steps."""
    snapshot = planner.snapshot()
    if snapshot.iterator:
        raise ValueError(f"A trial step would use up {snapshot.iterator}. explain() needs none after a step.")
    saved = [
        (tensor, tensor.detach().clone(), tensor._version)
        for tensor in snapshot.tensors.values()
        if not tensor.is_inference()
    ]
    try:
        yield
    finally:
        snapshot.restore()
        for tensor, contents, version in saved:
            if tensor._version != version:
                tensor.detach().copy_(contents)


def probe(planner: Planner, started: Filtering | None, example: Arguments | None) -> Explanation:
    settings = planner.settings
    with model_restored(planner):
        if started is None:
            if _required(planner.model.init):
                raise ValueError("The model's init takes arguments: call init(...) before explain().")
            started = Filtering(planner, 0)
            started.start(Arguments.of_call((), {}, settings.batch))
        failures = []
        for arguments in [example] if example else _guesses(started):
            try:
                trial = _trial(started, arguments)
            except Exception as error:
                failures.append(error)
                continue
            assert trial.call
            return explain(trial.call, trial.fates, settings, planner.guide)
        if not example:
            failures[0].add_note("The step's arguments were guessed; explain(y[0], ...) takes real ones.")
        raise failures[0]


def _trial(started: Filtering, arguments: Arguments) -> Filtering:
    trial = started.fork()
    if trial.plan_call("step", arguments).stepwise and not trial.eager:  # it may only fill a cache, or count
        trial.plan_call("step", arguments)
    return trial


def _parameters(method: Any) -> list[inspect.Parameter]:
    return [p for p in inspect.signature(method).parameters.values() if p.kind != p.VAR_KEYWORD][1:]


def _required(method: Any) -> list[inspect.Parameter]:
    return [p for p in _parameters(method) if p.default is p.empty and p.kind != p.VAR_POSITIONAL]


def _guesses(started: Filtering) -> Iterator[Arguments]:
    """Stand-ins for an observation: first in the shape of the last site that the model draws without one."""
    step, batch = started.planner.model.step, started.settings.batch
    if not _parameters(step):
        yield Arguments.of_call((), {}, batch)
        return
    count = max(len(_required(step)), 1)
    shapes = [(), *((size,) for size in range(1, _LONGEST_GUESS + 1))]
    with suppress(Exception):
        plan = _trial(started, Arguments.of_call([None] * count, {}, batch)).plan
        assert plan
        shapes.insert(0, [site.shape for site in plan.trace.sites if site.family != "Delta"][-1])
    for shape in dict.fromkeys(shapes):
        value = torch.ones(*([batch] if batch else []), *shape, device="cpu") if batch or shape else 1.0
        yield Arguments.of_call([value] * count, {}, batch)
