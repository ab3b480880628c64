import os
import signal
import threading
from pathlib import Path

import pytest

from ppl_bss._errors import InputError
from ppl_bss.io import write_audio
from ppl_bss.jobs.batch import output_folders


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).glob("*/*.wav")}


def statuses(summary):
    return [run["status"] for run in summary["runs"]]


@pytest.fixture
def files(separate_command, mixture, without_report):
    for seed, name in enumerate("abc"):
        write_audio(f"{name}.wav", mixture(1200, seed)[0], 8000)
    Path("bad.wav").write_bytes(b"RIFF, but no more")
    return ["a.wav", "bad.wav", "b.wav", "c.wav"]


def test_a_bad_file_stops_nothing_and_a_rerun_skips_what_is_done(separate_command, files):
    status, summary, errors = separate_command(*files, inference="ekf")
    assert (status, statuses(summary)) == (1, ["done", "failed", "done", "done"])
    assert "bad.wav: cannot be read as audio" in errors

    Path("bad.wav").write_bytes(Path("a.wav").read_bytes())
    Path("b.wav").write_bytes(Path("c.wav").read_bytes())
    _, summary, errors = separate_command(*files, inference="ekf")
    assert statuses(summary) == ["skipped", "done", "failed", "skipped"]
    assert "the input file has changed" in errors
    assert "would be replaced" in separate_command("a.wav", "out/a/source_1.wav", "--force")[2]


def test_inputs_of_one_name_get_folders_of_their_own():
    folders = output_folders(
        [Path(name) for name in ("x/a.wav", "y/a.wav", "y/A.csv", "y/b.wav", "...wav")], Path("o")
    )
    assert [folder.as_posix() for folder in folders] == [
        "o/x/a_wav",
        "o/y/a_wav",
        "o/y/A_csv",
        "o/b",
        "o/___wav",
    ]
    with pytest.raises(InputError, match="twice"):
        output_folders([Path("a.wav"), Path("./a.wav")], Path("o"))


def test_processes_give_the_serial_result(separate_command, files):
    separate_command(*files[:2], "--seed", "7", "-o", "serial")
    assert statuses(separate_command(*files[:2], "--seed", "7", "--jobs", "2")[1]) == ["done", "failed"]
    assert len(contents("out")) == 4 and contents("out") == contents("serial")
    separate_command("a.wav", "--seed", "8", "-o", "other/a")
    assert contents("other").keys() == contents("serial").keys()
    assert contents("other").items().isdisjoint(contents("serial").items())


def test_a_dask_cluster_gives_the_serial_result_though_a_worker_is_killed(
    separate_command, files, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    files = files[:3]
    Path("recipe.toml").write_text("lag = 16\n[acquisition]\nstarts = 2\n")
    separate_command(*files, "--seed", "7", "-o", "serial", inference="recipe.toml")

    # The workers start in another folder, so the relative paths mean nothing to them.
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        pytest.importorskip("dask").config.set({"distributed.worker.profile.enabled": False}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        monkeypatch.chdir("..")
        pids, killed, finished = client.run(os.getpid), [], threading.Event()

        def kill_a_busy_worker():
            while not killed and not finished.wait(0.05):
                killed.extend([pids[worker] for worker, tasks in client.processing().items() if tasks][:1])
            for pid in killed:
                os.kill(pid, signal.SIGKILL)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        words = (*files, "--seed", "7", "--scheduler", cluster.scheduler_address)
        try:
            _, summary, errors = separate_command(*words, inference="recipe.toml")
        finally:
            finished.set()
            killer.join()
        assert killed and statuses(summary) == ["done", "failed", "done"]
        assert "error: bad.wav: cannot be read" in errors
        assert len(contents("out")) == 8 and contents("out") == contents("serial")
        assert statuses(separate_command(*words, inference="recipe.toml")[1]).count("skipped") == 2
    assert not list(Path("elsewhere").iterdir())
