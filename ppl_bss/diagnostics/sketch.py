"""The posterior of a long recording, kept in a few windows from its start to its end.

The engine's posterior grows with every step. So only a window's pieces are held, and when the window ends
they are exported and thinned to its share of the file. What remains is plain arrays, which a checkpoint can
hold.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl_bss._archive import Archive, Group, Variable
from ppl_bss.diagnostics.archives import SEPARATION_VALUES, drawn_archive

WINDOWS = 8
_STATISTICS_VALUES, _TRANSFORM_VALUES = 2**16, 2**18
"""What one variable on the axis "step" holds over all windows: as much as in the export of one run."""


@dataclass
class Sketch:
    """Collects the posterior in `WINDOWS` evenly spread windows, of `kept` samples in all.

    Attributes:
        samples: The recording's length.
        names: Labels for the sensors.
        closed: The finished windows, as arrays and JSON values. It is the whole state while not `is_open`.
        returned: The samples whose estimates have been added.
    """

    samples: int
    kept: int
    names: Sequence[str]
    closed: list[dict[str, Any]] = field(default_factory=list)
    returned: int = 0
    _pieces: list[Any] = field(default_factory=list)
    _opened_at: int = 0

    @property
    def is_open(self) -> bool:
        """Whether pieces are held that `closed` lacks."""
        return bool(self._pieces)

    def add(self, samples: int, pieces: Sequence[Any]) -> None:
        """Takes the posterior's `pieces` that came with the next `samples` estimates."""
        length = self.kept // WINDOWS
        starts = np.linspace(0, self.samples - length, WINDOWS).astype(int)
        low = self._opened_at if self._pieces else self.returned
        self._opened_at, self.returned = low, self.returned + samples
        touched = starts[(starts < max(self.returned, 1)) & (starts + length > low)]
        if len(touched):
            self._pieces += pieces
            if self.returned >= touched[0] + length and self.returned < self.samples:
                self._close(len(touched))

    def _close(self, windows: int) -> None:
        pieces, self._pieces = self._pieces, []
        if pieces and (window := drawn_archive(type(pieces[0]).concatenate(pieces), self.names)).groups:
            self.closed.append(_plain(_thinned(window, windows / WINDOWS)))

    def archive(self) -> Archive | None:
        """All windows as one archive, once the recording has ended; None if the run kept no draws."""
        self._close(1)
        return _joined([_from_plain(each) for each in self.closed]) if self.closed else None


def _thinned(window: Archive, share: float) -> Archive:
    drawn = [each.values.size for each in window.variables("posterior").values() if "time" in each.dims]
    time_stride = int(np.ceil(max(sum(drawn), 1) / (share * SEPARATION_VALUES)))
    for name, group in window.groups.items():
        largest = max((each.values.size for each in group.values() if "step" in each.dims), default=1)
        if name == "forecast_pit":  # whiteness is tested on consecutive steps
            steps = slice(int(len(group["step"].values) * share * _TRANSFORM_VALUES / largest) + 1)
        else:
            steps = slice(None, None, int(np.ceil(largest / (share * _STATISTICS_VALUES))))
        count = len(group["time"].values) if "time" in group else 1
        cuts = {"time": slice((count - 1) % time_stride, None, time_stride), "step": steps}
        for key, each in group.items():
            kept = each.values[tuple(cuts.get(dim, slice(None)) for dim in each.dims)]
            group[key] = each._replace(values=np.array(kept))
    return window


def _joined(windows: Sequence[Archive]) -> Archive:
    """Variables in time are joined, evidence is summed, and a static site is as the last window knows it."""
    whole = Archive(attrs=dict(windows[-1].attrs))
    sites = sorted(set.intersection(*(set(window.variables("posterior")) for window in windows)))
    for window in windows:
        _keep_sites(window.groups["sample_stats"], sites)
    for name in windows[-1].groups:
        groups = [window.groups[name] for window in windows if name in window.groups]
        whole.groups[name] = {
            key: _joined_variable(key, groups) for key in groups[-1] if all(key in each for each in groups)
        }
    for total in ("steps", "log_evidence"):
        whole.attrs[total] = sum(window.attrs[total] for window in windows)
    whole.attrs["thinning"] = (
        f"draws at {len(whole.groups['sample_stats']['time'].values)} steps, in {len(windows)} windows that "
        "span the recording; the statistics and the evidence are of those windows; "
        "draws at different steps are not one path"
    )
    return whole


def _keep_sites(statistics: Group, sites: list[str]) -> None:
    """A window lists its sites in the order of their first draws."""
    labels = list(statistics["site"].values) if "site" in statistics else []
    for key, each in statistics.items():
        if "site" in each.dims:
            rows = np.array([labels.index(site) for site in sites], int)
            statistics[key] = each._replace(values=each.values.take(rows, each.dims.index("site")))


def _joined_variable(key: str, groups: Sequence[Group]) -> Variable:
    last, parts = groups[-1][key], [group[key].values for group in groups]
    if axes := [axis for axis, dim in enumerate(last.dims) if dim in ("time", "step")]:
        return last._replace(values=np.concatenate(parts, axes[0]))
    return last._replace(values=np.sum(parts, 0)) if key == "log_evidence" else last


def _plain(window: Archive) -> dict[str, Any]:
    groups = {
        name: {
            key: [list(dims), values.astype(str) if values.dtype == object else values, attrs]
            for key, (dims, values, attrs) in group.items()
        }
        for name, group in window.groups.items()
    }
    return {"groups": groups, "attrs": window.attrs}


def _from_plain(saved: dict[str, Any]) -> Archive:
    groups = {
        name: {key: Variable(tuple(dims), values, attrs) for key, (dims, values, attrs) in group.items()}
        for name, group in saved["groups"].items()
    }
    return Archive(groups, saved["attrs"])
