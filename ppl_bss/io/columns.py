"""Tells the sensors of a table or array from its time, index, counter and status columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.io.recording import ALL_CHANNELS, ReadOptions, Signal, blocks
from ppl_bss.io.timing import UNIT_SECONDS, Timing, is_rounded_line, measure_rate, steps_of

_TIME_WORDS = {"time", "times", "timestamp", "datetime", "date", "elapsed", "zeit", "temps", "tiempo"}
_INDEX_NAME = re.compile(
    r"index|idx|samples?|step|frame|row|id|no|nr|[nki]|unnamed 0|n ?seq|seq(uence)?|counter|record"
    r"|(sample|packet|package|frame|seq|sequence) (no|num|number|index|id|count|counter)|packet"
)
_STATUS_NAME = re.compile(
    r"(label|class|marker|event|trigger|annotation|subject|trial|flag|status|alarm|stim?|digital"
    r"|not used|other)s?( (id|channel|code|word|in|input|out|output|d?\d+))*\d*|di ?\d+|(dio|din|gpio) ?\d*"
)
_BITALINO_PIN = re.compile(r"[IO]\d|DI")
_FRACTION_OF_A_SECOND = re.compile(r"ms|msec|millis(econds?)?")
_SPLIT_PREFIX = re.compile(r"\b([munp]|milli|micro|nano|pico) (?=s(ec(ond)?s?)?\b)")
_ORIGIN = re.compile(r" (of|since|after|from) (the |\d+ )?\w+")
_COUNTED_UNITS = {"samples", "frames", "ticks"}
_LEAST_COUNTS = 16
_REGULAR_SHARE = 0.9
"""The share of a counter's steps that must be a count or a wrap. The others are lost packets."""
_MOST_WRAPS = 0.26
"""A counter has two bits at least."""
_SCREENED_ROWS = 4096
_NO_UNIT = "taken as seconds"


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def names_time(name: str) -> bool:
    """Whether the name says "time" and nothing more, units apart."""
    words = set(_words(name))
    return bool(words & _TIME_WORDS) and words <= {*_TIME_WORDS, *UNIT_SECONDS, "in", "stamp", "utc", "unix"}


def _hints_time(name: str) -> bool:
    words = _words(name)
    if words == ["x", "value"]:  # LabVIEW's name
        return True
    return bool(words) and (bool(_TIME_WORDS & set(words)) or set(words) <= {"t", *UNIT_SECONDS})


def _hints_index(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(" ".join(_words(name))))


def names_an_axis(name: str) -> bool:
    """Whether the name suggests a time or an index."""
    return _hints_time(name) or _hints_index(name)


def names_a_status(name: str) -> bool:
    """Whether the name is that of a label, a trigger, a status word or a digital line."""
    return bool(_STATUS_NAME.fullmatch(" ".join(_words(name))))


@dataclass
class Roles:
    """Which columns are sensors and which is the time axis, with what follows from that."""

    sensors: list[int] = field(default_factory=list)
    axis: int | None = None
    timing: Timing = field(default_factory=Timing)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def axis_name(self) -> str:
        """What to call an axis that has no name."""
        return "time" if self.timing.rate else "index"


def _is_ramp(values: np.ndarray) -> bool:
    """Whether the values move one way at a steady pace, as no sensor's do."""
    steps = steps_of(values)
    if len(steps) < 2 or not (np.all(steps >= 0) or np.all(steps <= 0)) or not steps.any():
        return False
    usual = np.median(steps)
    if usual and np.mean(np.abs(steps / usual - 1) < (0.5 if len(steps) > 20 else 0.02)) > 0.9:
        return True
    return int(np.count_nonzero(steps)) > 8 and is_rounded_line(values)


def _is_whole(values: np.ndarray) -> bool:
    return not np.any(np.nan_to_num(values, posinf=0, neginf=0) % 1)


def _counter_skips(values: np.ndarray, *, named: bool) -> int | None:
    """How often a counter that wraps round misses a count; None if the values are no such counter.

    Without a counter's name it must count in ones or twos, since a sensor can be a sawtooth too.
    """
    steps = steps_of(values)
    if len(steps) < _LEAST_COUNTS or not _is_whole(values) or not (forward := steps[steps > 0]).size:
        return None
    usual, wraps = np.median(forward), steps < -np.ptp(values[np.isfinite(values)]) / 2
    if not wraps.any() or not (named or usual <= 2):
        return None
    # A named counter may count packets, and then stays the same for the rows of each.
    regular = (steps == usual) | wraps | (named & (steps == 0))
    if regular.mean() < _REGULAR_SHARE or wraps.mean() > _MOST_WRAPS:
        return None
    return int(np.sum(~regular))


def _may_be_spreadsheet_date(value: float) -> bool:
    return 2e4 < value < 8e4  # days since 1900


def _named_unit(label: str) -> str | None:
    """The unit of time in a heading. "mS" is one word, and "ms of day" counts milliseconds."""
    phrase = _SPLIT_PREFIX.sub(r"\1", " ".join(_words(label)))
    words = [*phrase.split(), *_ORIGIN.sub("", phrase).split()]
    return next((word for word in reversed(words) if word in UNIT_SECONDS), None)


def _unit(label: str, first: float) -> tuple[float, str]:
    """Seconds in a unit of the time column, from its name or else from the size of its values."""
    if word := _named_unit(label):
        return UNIT_SECONDS[word], word
    if {"date", "datetime"} & set(_words(label)) and _may_be_spreadsheet_date(first):
        return UNIT_SECONDS["days"], "days, as spreadsheets count them"
    for word in ("ms", "us", "ns"):
        if 5e8 < first * UNIT_SECONDS[word] < 5e9:
            return UNIT_SECONDS[word], word
    return 1.0, _NO_UNIT


def find_column(wanted: str, names: Sequence[str], option: str) -> int:
    """The index of the column that a number from 1, or else a name, stands for."""
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    for fold in (str, str.casefold):
        matches = [k for k, name in enumerate(names) if fold(name) == fold(wanted)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"{option}: {len(matches)} columns are named {wanted!r}: give a number")
    named = ", ".join(name for name in names[:20] if name and not name.isdecimal())
    raise InputError(
        f"{option}: there is no {wanted!r}: choose from 1 to {len(names)}{named and ', or '}{named}"
    )


def asked_by_name(name: str, channels: str | None) -> bool:
    """Whether the option `channels` holds this name."""
    asked = [item.strip().casefold() for item in (channels or "").split(",")]
    return bool(name) and not name.isdecimal() and name.casefold() in asked


@dataclass(frozen=True)
class _Table:
    values: Signal
    names: Sequence[str]
    head: np.ndarray

    def whole(self, column: int) -> np.ndarray:
        return np.concatenate([block[:, column].copy() for block in blocks(self.values)])

    def title(self, column: int) -> str:
        return self.names[column] or str(column + 1)

    def is_axis(self, column: int) -> bool:
        name, steps = self.names[column], steps_of(self.head[:, column])
        rising = len(steps) > 0 and np.all(steps >= 0) and steps.any()
        if names_time(name) or (names_an_axis(name) and rising):
            return True
        return _is_ramp(self.head[:, column]) and _is_ramp(self.whole(column))

    def counter_skips(self, column: int) -> int | None:
        named, head = _hints_index(self.names[column]), self.head[:, column]
        if not _is_whole(head) or not (named or np.isin(steps_of(head), (1, 2)).sum() > len(head) / 2):
            return None
        return _counter_skips(self.whole(column), named=named)

    def is_two_valued(self, column: int) -> bool:
        """Whether the column holds 0 and 1, and nothing else."""

        def levels(values: np.ndarray) -> set[float]:
            return set(np.unique(values[~np.isnan(values)])[:3])

        return levels(self.head[:, column]) <= {0, 1} and levels(self.whole(column)) == {0, 1}

    def named_role(self, column: int) -> str | None:
        """What a column of whole numbers is, if its name says that it is no sensor."""
        name = self.names[column]
        if not _is_whole(self.head[:, column]):
            return None
        if names_a_status(name):
            return "a label or a status"
        if _FRACTION_OF_A_SECOND.fullmatch(name):
            return "a part of the time"
        # O1 and O2 are also the names of electrodes, and DI that of an ECG lead.
        return "a digital line" if "nSeq" in self.names and _BITALINO_PIN.fullmatch(name) else None


def _choose_axis(
    table: _Table, units: Sequence[str], axes: list[int], chosen: int | None, roles: Roles
) -> None:
    """Takes the best of `axes` for the time axis, and measures the rate by it."""
    names, head = table.names, table.head

    def is_index(k: int) -> bool:
        label = f"{names[k]} {units[k]}"
        if _COUNTED_UNITS & set(_words(label)) and not _named_unit(label):
            return True
        if _hints_time(names[k]) or k == chosen:
            return False
        return _hints_index(names[k]) or bool(np.median(steps_of(head[:, k])) == 1)

    axes.sort(key=lambda k: (k != chosen, is_index(k), not _hints_time(names[k]), not _is_ramp(head[:, k])))
    roles.notes += [f"column {table.title(k)!r} is not a sensor" for k in axes[1:]]
    roles.axis = axis = axes[0]
    times, title = table.whole(axis), table.title(axis)
    if len(steps := steps_of(times)) and np.mean(steps < 0) > 0.1:
        raise InputError(
            f"column {title!r} looks like time but does not increase: sort the rows oldest first, "
            "or give --time-column none if it is a sensor"
        )
    first = np.nanmax(head[:, axis], initial=0)
    seconds, unit = _unit(f"{names[axis]} {units[axis]}", first)
    timing = measure_rate(times * seconds, title)
    if is_index(axis):
        roles.warnings += timing.warnings
        roles.notes.insert(0, f"index in column {title!r}")
        return
    roles.timing = timing
    roles.notes.insert(0, f"time in column {title!r} ({unit})")
    # Seconds since midnight look the same, but only days give a whole number of rows in each hour.
    if unit == _NO_UNIT and _may_be_spreadsheet_date(first) and timing.rate and timing.rate % 24 == 0:
        roles.warnings.append(
            f"column {title!r} was taken as seconds: if it counts days, as spreadsheets do, "
            f"give --rate {timing.rate / UNIT_SECONDS['days']:g}"
        )


def assign_roles(
    values: Signal,
    names: Sequence[str],
    units: Sequence[str],
    candidates: Sequence[int],
    options: ReadOptions,
) -> Roles:
    """Sorts the columns of numbers.

    Args:
        values: (rows, columns).
        names, units: For each column, or empty.
        candidates: The columns that hold numbers.
        options: With `time_column` "none", all are sensors. So is one that `channels` names; if it would
            have been set aside it comes last, so that the others keep their numbers.

    Raises:
        InputError: If the time column does not increase.
    """
    wanted = options.time_column
    if wanted is not None and wanted.lower() == "none":
        return Roles(list(candidates))
    chosen = None if wanted is None else find_column(wanted, names, "--time-column")
    table, roles = _Table(values, names, values[:_SCREENED_ROWS]), Roles()
    axes, aside = list[int](), dict[int, str]()
    for k in candidates:
        if k != chosen and (skips := table.counter_skips(k)) is not None:
            aside[k] = "a counter" + f" that skips {skips} time(s), so rows may be lost" * bool(skips)
        elif k == chosen or table.is_axis(k):
            axes.append(k)
        elif role := table.named_role(k):
            aside[k] = role
        else:
            roles.sensors.append(k)
    if len(lines := list(filter(table.is_two_valued, roles.sensors))) < len(roles.sensors):
        aside |= dict.fromkeys(lines, "a digital line")
    recalled = [k for k in aside if asked_by_name(names[k], options.channels)]
    roles.sensors = [k for k in roles.sensors if k not in aside] + recalled
    if options.channels == ALL_CHANNELS and ALL_CHANNELS not in names:
        roles.sensors, aside = sorted([*roles.sensors, *aside]), {}
    for role in dict.fromkeys(aside.values()):
        if titles := [repr(table.title(k)) for k in aside if aside[k] == role and k not in recalled]:
            subject = (
                f"column {titles[0]} was" if len(titles) == 1 else f"columns {', '.join(titles)} were each"
            )
            roles.warnings.append(f"{subject} set aside as {role}")
    if axes:
        _choose_axis(table, units, axes, chosen, roles)
    return roles
