"""The sampling rate and the column names that an instrument states above or beside its data."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from ppl_bss.io.cells import plain_number
from ppl_bss.io.timing import UNIT_SECONDS, rates_agree, round_rate

_RATE_KEY = r"sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|scan[ _]?rate|s(?:rate|freq)|fs"
_INTERVAL_KEY = r"sampl(?:e|ing)[ _]?(?:interval|period)|delta[ _][xt]|[xt]?_?inc(?:rement)?|hresolution"
_KEY_THAT_NEEDS_A_UNIT = r"rate|sampling|(?:logging |log |scan |time )?interval|dt"
_UNIT = r"[^\W\d_][\w/]*"
_SETTING = re.compile(
    r"""(?:^|[,;\t|"'{#%/])\s*"""
    rf"(?:(?P<rate>{_RATE_KEY})|(?P<interval>{_INTERVAL_KEY})|{_KEY_THAT_NEEDS_A_UNIT})"
    rf"(?:[ _(\[]+(?:in )?(?P<key_unit>{_UNIT})[)\]]?)??"
    r"""["']?\s*[:=,;\t| ][\s"',;]*(?:CH\d:)?\+?"""
    r"(?P<number>(?>\d+(?:[.,]\d+)*(?:e[+-]?\d+)?))(?!:)"
    rf"""(?: *(?P<unit>{_UNIT})|["']?[,;\t][ "']*(?P<next_cell>{_UNIT}))?""",
    re.I,
)
_HERTZ = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples?/s(?:ec(?:ond)?)?)")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def _is_unit(word: str | None) -> bool:
    return bool(word and (_HERTZ.fullmatch(word) or word.lower() in UNIT_SECONDS))


def _rate_of(setting: re.Match[str], decimal: str, delimiter: str | None) -> float | None:
    """None if the setting has a unit that is not of time, or lacks one that it needs."""
    unit = setting["unit"] or setting["key_unit"]
    unit = unit or (setting["next_cell"] if _is_unit(setting["next_cell"]) else None)
    unit = unit or ("Hz" if setting["rate"] else "s" if setting["interval"] else "")
    one_cell = delimiter != "," or setting["unit"] or setting.string.startswith('"', setting.end("number"))
    text = setting["number"] if one_cell else setting["number"].split(",")[0]
    value = float(plain_number(text, decimal) or plain_number(text, ".,".replace(decimal, "")) or 0)
    if not 0 < value < math.inf or not _is_unit(unit):
        return None
    if hertz := _HERTZ.fullmatch(unit):
        return value * _PREFIXES[hertz[1]]
    return round_rate(1 / (value * UNIT_SECONDS[unit.lower()]))


def states_a_rate(line: str) -> bool:
    """Whether the line is a setting that gives a rate or an interval."""
    return any(_rate_of(setting, ".", None) for setting in _SETTING.finditer(line))


def stated_rate(lines: Iterable[str], decimal: str, delimiter: str | None) -> tuple[float | None, list[str]]:
    """The rate that settings such as "Sample Rate = 250 Hz" give, or a warning if they give several."""
    settings = (setting for line in lines for setting in _SETTING.finditer(line))
    rates = list(dict.fromkeys(filter(None, (_rate_of(each, decimal, delimiter) for each in settings))))
    if not all(rates_agree(rate, rates[0]) for rate in rates):
        listing = ", ".join(f"{rate:g}" for rate in rates)
        return None, [
            f"the settings state several rates ({listing} Hz), so none of them was used: see --rate"
        ]
    return (rates[0] if rates else None), []


def stated_names(comments: Iterable[str]) -> Iterator[str]:
    """The columns that OpenSignals lists, device after device, in a comment that holds JSON."""
    for comment in comments:
        with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
            devices = json.loads(comment.lstrip("# ")).values()
            yield from [str(name) for device in devices for name in device["column"]]
