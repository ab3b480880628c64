"""Where each number that a particle carries is stored.

A particle is a column of rows. Values come first: the model's state, then the sites that are kept only to
be reported. A value in a Kalman block is a mean, and the block's covariances follow the values.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

COMPLEX = "complex128"
"""The dtype of an entry whose last axis holds real and imaginary parts."""

LIKELIHOOD = "log likelihood"
"""The kind and name of the entry that holds the density of a step's observations, given the particle."""

FORECAST_KINDS = ("forecast", "spread", "pit", "ties")
"""The kinds of entry that hold a one-step prediction."""


class Key(NamedTuple):
    """`state` holds a key of the model's state, `site` a site as it was `age` steps ago, `init` a site of
    `init`, and `FORECAST_KINDS` a one-step prediction of a site."""

    kind: str
    name: Hashable
    age: int = 0


class Entry(NamedTuple):
    """A tensor of one particle. Entries that are always equal share rows."""

    key: Key
    shape: tuple[int, ...]
    dtype: str
    rows: tuple[int, ...]


@dataclass(frozen=True)
class ParticleLayout:
    entries: tuple[Entry, ...] = ()
    blocks: tuple[tuple[int, ...], ...] = ()
    # The integrated-out sites in each row of a block, and the state keys that each site of `init` feeds.
    # They steer planning but do not change what a row means.
    origins: dict[int, frozenset[str]] = field(default_factory=dict, compare=False)
    holders: dict[str, tuple[Hashable, ...]] = field(default_factory=dict, compare=False)
    # A window of recent steps, after the covariances: the fingerprint of their trace, and its number of rows.
    memory: tuple[str, int] = ("", 0)

    def __hash__(self) -> int:
        return hash((len(self.entries), len(self.blocks), self.memory))

    @cached_property
    def by_key(self) -> dict[Key, Entry]:
        return {entry.key: entry for entry in self.entries}

    @cached_property
    def state_entries(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.key.kind == "state"]

    @cached_property
    def gaussian_rows(self) -> frozenset[int]:
        """The value rows that hold the means of Kalman filters."""
        return frozenset(row for block in self.blocks for row in block)

    @cached_property
    def owners(self) -> dict[int, tuple[Key, int]]:
        """The first entry, and the position in it, that uses each value row."""
        owners: dict[int, tuple[Key, int]] = {}
        for entry in self.entries:
            for position, row in enumerate(entry.rows):
                owners.setdefault(row, (entry.key, position))
        return owners

    @cached_property
    def covariance_rows(self) -> dict[tuple[int, int], int]:
        """The row of each stored covariance, by its pair of value rows, the later one first.

        Only one triangle is stored, so a covariance matrix is symmetric by construction. A value that is
        only reported never acts on the future, so it needs its covariance with the model's state and with
        values of its own age, but not with other ages: fixed-lag smoothing is linear in the lag.
        """
        rows: dict[tuple[int, int], int] = {}
        for block in self.blocks:
            active = [row for row in block if self.owners[row][0].kind == "state"]
            pairs = [(row, other) for row in block for other in active if other <= row]
            members = set(block) - set(active)
            cohorts: dict[int, set[int]] = defaultdict(set)
            for entry in self.entries:
                cohorts[entry.key.age] |= members.intersection(entry.rows)
            for cohort in map(sorted, cohorts.values()):
                pairs += [(row, other) for row in cohort for other in cohort if other <= row]
            for pair in pairs:
                rows.setdefault(pair, len(self.owners) + len(rows))
        return rows

    @property
    def zero_row(self) -> int:
        """The last row, which holds zero: the covariance of all that is not stored."""
        return len(self.owners) + len(self.covariance_rows) + self.memory[1]

    def covariance_row(self, first: int, second: int) -> int:
        return self.covariance_rows.get((max(first, second), min(first, second)), self.zero_row)

    def to_json(self) -> dict[str, Any]:
        return {
            "entries": self.entries,
            "blocks": self.blocks,
            "origins": [(row, sorted(names)) for row, names in self.origins.items()],
            "holders": list(self.holders.items()),
            "memory": self.memory,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ParticleLayout":
        return cls(
            tuple(Entry(Key(*key), *rest) for key, *rest in _tuples(stored["entries"])),
            _tuples(stored["blocks"]),
            {row: frozenset(names) for row, names in stored["origins"]},
            dict(_tuples(stored["holders"])),
            _tuples(stored.get("memory", cls.memory)),
        )


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value


class Particles(NamedTuple):
    """`values` is (rows, filters, particles); `log_weights` is (filters, particles) and normalised."""

    layout: ParticleLayout
    values: Tensor
    log_weights: Tensor
