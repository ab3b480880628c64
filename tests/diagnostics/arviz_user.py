"""Uses a posterior.nc as an ArviZ user would. It needs no PyTorch, so it runs in a light environment:

PYTHONPATH=. python tests/diagnostics/arviz_user.py posterior.nc
"""

import sys
import tempfile
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np

from ppl_bss._archive import Archive
from ppl_bss._arviz import to_arviz
from ppl_bss.diagnostics import diagnose


def use(path):
    plt.switch_backend("agg")
    loaded, converted = az.from_netcdf(path), to_arviz(Archive.read(path))
    assert type(loaded) is type(converted)
    for data in (loaded, converted):
        late = {"time": data.posterior["time"].values[-2:]}
        assert data.posterior["h"].dims == ("chain", "draw", "time", "sensor", "source", "tap")
        assert len(az.summary(data, var_names=["s"], coords=late)) == 2 * data.posterior.sizes["source"]
        assert str(diagnose(data)) == str(diagnose(path))
    assert np.median(az.ess(loaded, var_names=["s"])["s"]) > 20
    if loaded.posterior.sizes["chain"] > 1:
        assert np.median(az.rhat(loaded, var_names=["s"])["s"]) < 1.1
    az.plot_trace(loaded, var_names=["s"], coords=late)
    assert plt.gcf().axes[0].lines
    plot_ppc = az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_dist
    plot_ppc(loaded, **{"num_pp_samples" if hasattr(az, "plot_ppc") else "num_samples": 5})
    assert len(plt.gcf().axes[0].lines) > 5
    plt.close("all")
    with tempfile.TemporaryDirectory() as folder:
        converted.to_netcdf(again := str(Path(folder, "again.nc")))
        assert str(diagnose(again)) == str(diagnose(path))


if __name__ == "__main__":
    use(sys.argv[1])
    print("ArviZ", az.__version__, "can use", sys.argv[1])
