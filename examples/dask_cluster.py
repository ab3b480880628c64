"""Separates several files on a Dask cluster, which it starts on this machine.

    pip install '.[dask]'
    python examples/dask_cluster.py

For a cluster of several machines, see docs/files.md: only the scheduler's address changes.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from distributed import LocalCluster

from ppl_bss.io import write_audio
from ppl_bss.models.synthetic_speech import synthetic_speech


def main():
    folder = Path(tempfile.mkdtemp(prefix="batch-"))
    files = [folder / f"take{seed}.wav" for seed in range(2)]
    for seed, path in enumerate(files):
        generator = np.random.default_rng(seed)
        mixture = synthetic_speech(3000, 2, seed=seed) @ generator.normal(size=(2, 3))
        write_audio(path, 0.03 * (mixture + 0.1 * generator.normal(size=mixture.shape)), 8000)

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        # These mixtures have no echoes, so the quickest recipe will do.
        command = ["separate", *files, "-n", "2", "-o", folder / "out", "--inference", "ekf"]
        command += ["--scheduler", cluster.scheduler_address]
        subprocess.run([sys.executable, "-m", "ppl_bss", *command], check=True)


if __name__ == "__main__":
    main()
