"""Brings a separator's saved state from an earlier format to the present one."""

from typing import Any

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.models import from_data
from ppl_bss.separation.streaming import STATE_VERSION

State = dict[str, Any]


def migrated(state: State) -> State:
    if state.get("version") == STATE_VERSION:
        return state
    if state.get("version") != 1:
        raise InputError(
            f"the state has version {state.get('version')}, and this ppl-bss reads up to {STATE_VERSION}"
        )
    inner, labels = state["inner"], dict(state["labels"])
    position = {"labels": labels} | _picked(state, "horizon returned ended")
    if inner["kind"] == "decimated":
        position["converter"] = _picked(inner, "factor inputs outputs fed returned")
        inner = inner["inner"]
    common = {"seed": labels.pop("seed"), "recipe": labels.pop("recipe"), "reference": 0, "backend": "auto"}
    readers = {"time": _speech, "declared": _declared, "room": _room, "demixer": _demixer}
    method, separator, settings, backlog, done = readers[inner["kind"]](inner)
    return {
        "version": STATE_VERSION,
        "method": method,
        "separator": separator | {"settings": common | settings},
        "position": position | {"backlog": backlog, "done": done},
        "engine": inner.get("smc") or inner.get("filters") or inner["demixer"],
    }


def _picked(record: State, names: str) -> State:
    return {name: record[name] for name in names.split()}


def _speech(state: State) -> tuple[str, State, State, State, int]:
    own, plan = state["own"], state["own"]["plan"]
    level, (_, sources, taps) = float(own["scales"][plan["reference"]]), own["channel"].shape
    settings = _picked(plan, "recipe reference backend ar_order") | plan["notes"]
    settings |= {"model_spec": plan["model"], "working_rate": plan["rate"]}
    settings |= {"passes": plan["recipe"]["passes"], "sensor_levels": own["scales"].tolist()}
    settings |= {"num_sources": sources, "taps": taps, "level": level, "noise": level * own["noise"] ** 0.5}
    separator = _picked(plan, "frame moving tracks burst_limits first_burst draw_every")
    separator |= _picked(own, "channel energy") | {"warnings": own["doubts"], "noise_var": own["noise"]}
    backlog = state["backlog"] | {"samples": state["backlog"]["samples"] * own["scales"]}
    return "convolutive", separator | {"tracker": state["tracker"]}, settings, backlog, own["done"]


def _declared(state: State) -> tuple[str, State, State, State, int]:
    own, plan, backlog = state["own"], state["own"]["plan"], state["backlog"]
    settings = _picked(plan, "recipe reference backend") | plan["notes"] | {"model_spec": state["model"]}
    for part in ("source", "noise") if state["model"] else ():
        # Version 1 estimated an unknown variance under no prior, as the mark "auto" now does.
        if (variance := state["model"][part]["variance"])["kind"] != "known":
            marked = {f"{part}.variance": {from_data.AUTO: variance}}
            settings["model_spec"] = from_data.replaced(settings["model_spec"], marked)
    separator = _picked(own, "offsets scales channel warnings") | _picked(plan, "draw_every window_var")
    backlog = backlog | {"samples": (backlog["samples"] - own["offsets"]) / own["scales"]}
    return "variational", separator | {"carried": own["carried"] or None}, settings, backlog, own["done"]


def _room(state: State) -> tuple[str, State, State, State, int]:
    settings, carried = dict(state["settings"]), state["carried"]
    del settings["latency"]
    settings["recipe"] = settings["recipe"] | {"particles": settings.pop("particles")}
    separator = {"demixing": state["start"], "warnings": state["warnings"]}
    first = carried["samples"] - len(carried["pending"])
    backlog = {"samples": settings["level"] * carried["pending"][max(-first, 0) :], "first": max(first, 0)}
    separator |= _picked(carried, "past taps overlap") | {"mean_power": carried["usual"]}
    return "room", separator, settings, backlog, carried["frames"] * settings["hop"]


def _demixer(state: State) -> tuple[str, State, State, State, int]:
    settings = _picked(state, "level reference") | _picked(state["settings"], "model num_sources demixer")
    separator: State = _picked(state, "whitening channel incomplete") | {"warnings": []}
    backlog = {"samples": np.zeros((0, state["whitening"].shape[1]))}
    return "demixers", separator, settings | {"working_rate": None, "estimated": []}, backlog, 0
