"""A DataFrame, and a recording that is already open, as the input of `separate`."""

import numpy as np
import pandas as pd
import pytest

from ppl_bss import InputError, separate
from ppl_bss.io import open_recording
from ppl_bss.io.frames import as_recording

COUNT = 500
VALUES = np.random.default_rng(0).laplace(size=(COUNT, 2)).round(4) @ [[1, 0.5], [-0.5, 1]]
SENSORS = pd.DataFrame(VALUES, columns=["a", "b"])
ELAPSED = pd.to_timedelta(4 * np.arange(COUNT), "ms")
TIMES = {
    "seconds": np.arange(COUNT) / 250,
    "durations": ELAPSED,
    "dates": pd.Timestamp("2024-01-02") + ELAPSED,
    "dates with a zone": pd.Timestamp("2024-01-02", tz="UTC") + ELAPSED,
    "text": (pd.Timestamp("2024-01-02") + ELAPSED).strftime("%Y-%m-%dT%H:%M:%S.%f"),
}


@pytest.mark.parametrize("kind", TIMES)
def test_a_time_column_or_index_gives_the_rate_and_is_no_sensor(kind):
    timed = SENSORS.assign(time=TIMES[kind])[["time", "a", "b"]]
    for frame in (timed, timed.set_index("time")):
        recording = as_recording(frame)
        np.testing.assert_array_equal(recording[:], VALUES)
        assert (recording.rate, recording.names, recording.warnings) == (250, ("a", "b"), ())


def test_a_frame_is_read_as_its_file_is(tmp_path):
    k = np.arange(COUNT)
    frame = SENSORS.assign(
        packet=k % 16,
        time_ms=4 * k,
        nullable=pd.array(np.where(k == 7, None, k * k % 89), "Int64"),
        fraction=pd.array(np.where(k == 9, None, np.sin(k)), "Float64"),
        mixed=np.where(k == 3, None, np.cos(k)),
        label=k // 100,
        note=pd.Categorical(["rest", "move"] * (COUNT // 2)),
        pressed=k % 90 < 9,
    )
    frame.to_csv(tmp_path / "a.csv", index=False)
    ours, theirs = as_recording(frame), open_recording(tmp_path / "a.csv")
    assert ours.names == theirs.names == ("a", "b", "nullable", "fraction", "mixed")
    assert ours.rate == theirs.rate == 250 and np.isnan(ours[:]).sum() == 3
    np.testing.assert_array_equal(ours[:], theirs[:])


def test_a_frame_without_names_or_in_rows_is_an_array():
    for frame in (pd.DataFrame(VALUES), pd.DataFrame(VALUES.T), SENSORS.set_axis(np.arange(COUNT)[::-1])):
        np.testing.assert_array_equal(as_recording(frame)[:], VALUES)


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (SENSORS.assign(c=["1"] * 9 + ["oops"] + ["2"] * (COUNT - 10)), "row 10, column 'c': 'oops'"),
        (SENSORS.assign(time=TIMES["seconds"][::-1]), "oldest first"),
        (SENSORS.set_axis(TIMES["dates"][::-1]), "oldest first"),
        (SENSORS * 1j, "complex"),
        (pd.DataFrame({"time": TIMES["seconds"]}), "no sensor"),
        (SENSORS[:0], "no sensor"),
    ],
)
def test_frames_that_are_no_recording_are_refused_without_naming_flags(frame, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        separate(frame)
    assert "--" not in str(refusal.value)


def test_separate_takes_the_rate_and_the_warnings_of_a_frame_or_a_file(tmp_path):
    frame = SENSORS.assign(time=TIMES["seconds"], label=1)[["time", "label", "a", "b"]]
    frame.to_csv(tmp_path / "a.csv", index=False)
    plain = separate(VALUES, 2, 250, inference="ekf")
    for given in (frame, open_recording(tmp_path / "a.csv")):
        result = separate(given, 2, inference="ekf")
        np.testing.assert_array_equal(result.sources, plain.sources)
        assert result.rate == 250 and "'label' was set aside" in result.warnings[0]
    overruled = separate(frame, 2, 100, inference="ekf")
    assert overruled.rate == 100 and "replaces the recording's 250 Hz" in overruled.warnings[1]
