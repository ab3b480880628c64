"""The posterior.nc of a long recording spans it, has a bounded size, and survives an interruption."""

import numpy as np
import pytest

from ppl_bss._archive import Archive
from ppl_bss.diagnostics import diagnose
from ppl_bss.io import write_audio
from ppl_bss.io.recording import Spool
from ppl_bss.separation import api


@pytest.fixture(autouse=True)
def short_memory(monkeypatch):
    monkeypatch.setattr(api, "posterior_length", lambda rate: 2400)
    monkeypatch.setattr("ppl_bss.diagnostics.write_report", lambda *_, archive, **__: diagnose(archive))


def test_draws_span_the_file_and_a_resumed_run_has_the_same(separate_command, mixture, monkeypatch):
    y = mixture(28000)[0]
    write_audio("mix.wav", y, 8000)
    words = ["mix.wav", "--model", "speech", "--checkpoint-every", "0"]
    assert separate_command(*words, "-o", "unbroken")[0] == 0
    unbroken = Archive.read("unbroken/posterior.nc")
    times = unbroken.groups["posterior"]["time"].values
    assert np.diff([0, *times, len(y)]).max() < len(y) / 8
    assert (np.diff(times) > 0).all() and unbroken.attrs["steps"] < len(y)
    observed = unbroken.groups["observed_data"]["y"].values[:, 0]
    assert np.corrcoef(observed, y[times, 0])[0, 1] > 0.999
    assert "whiteness" in [finding.check for finding in diagnose(unbroken).findings]

    def append_and_fail(self, rows, append=Spool.append):
        append(self, rows)
        if len(self) > 15000:
            raise OSError("no space")

    with monkeypatch.context() as patch:
        patch.setattr(Spool, "append", append_and_fail)
        assert separate_command(*words)[0] != 0
    assert separate_command(*words, "--resume")[1]["resumed_from"] > 4000
    resumed = Archive.read("out/posterior.nc")
    for name, group in unbroken.groups.items():
        for key, variable in group.items():
            np.testing.assert_array_equal(resumed.groups[name][key].values, variable.values)
