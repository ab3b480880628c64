"""Formats that are read through other libraries: video and AAC, EDF and BDF, workbooks, MATLAB's structs."""

import datetime
import os
import sys

import edfio
import h5py
import numpy as np
import pytest
from scipy.io import savemat

from ppl_bss import InputError
from ppl_bss.io import ReadOptions, open_recording

RATE = 48000
TIME = np.arange(3 * RATE)[:, None] / RATE
CHIRPS = 0.4 * np.sin(2 * np.pi * (TIME * [220, 331] + 60 * TIME**2))
VALUES = np.random.default_rng(0).normal(size=(400, 3)).round(4)


def write_media(path, codec, *, video=False, lost=(), options=None):
    av = pytest.importorskip("av")
    with av.open(str(path), "w", options=options) as container:
        pictures = container.add_stream("mpeg4", rate=5, width=16, height=16) if video else None
        sound = codec and container.add_stream(codec, rate=RATE, layout="stereo")
        for _ in range(20 * video):
            container.mux(pictures.encode(av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), "u1"))))
        if sound:
            frame = av.AudioFrame.from_ndarray(CHIRPS.astype("f4").reshape(1, -1), "flt", "stereo")
            frame.sample_rate, frame.pts = RATE, 0
            packets = [*sound.encode(frame), *sound.encode(None)]
            container.mux([packet for k, packet in enumerate(packets) if k not in lost])
    return path


def error(values):
    """Against the signal, past the codec's first frames."""
    return np.sqrt(np.nanmean((values[4096 : len(CHIRPS) - 4096] - CHIRPS[4096:-4096]) ** 2))


def assert_in_time(values, limit):
    """A lossy codec's error is as large as that of a shift by one sample, so the shifts are tried too."""
    assert error(values) < min(limit, *(error(np.roll(values, shift, 0)) for shift in (-1, 1)))


@pytest.mark.parametrize(
    ("name", "codec", "video"),
    [
        ("a.m4a", "aac", False),
        ("a.m4a", "alac", False),
        ("a.caf", "alac", False),
        ("a.mp4", "aac", True),
        ("a.mov", "pcm_s16le", True),
        ("a.webm", "libopus", False),
        ("a.mkv", "flac", True),
    ],
)
def test_the_sound_of_phone_and_camera_files_keeps_its_timing(tmp_path, name, codec, video):
    recording = open_recording(
        write_media(tmp_path / name, codec, video=video).rename(tmp_path / "misnamed.wav")
    )
    assert (recording.shape, recording.rate, recording.kind) == (CHIRPS.shape, RATE, "audio")
    assert recording.warnings == ()
    assert_in_time(recording[:], {"aac": 0.02, "libopus": 0.01}.get(codec, 2**-15))


def test_bare_aac_is_read_with_the_delay_that_it_cannot_state(tmp_path):
    path = write_media(tmp_path / "a.aac", "aac")
    for tag in (b"", b"ID3\x04\0\0\0\0\0\x20" + bytes(32)):
        path.write_bytes(tag + path.read_bytes())
        assert_in_time(open_recording(path)[1024:], 0.02)


def test_lost_packets_leave_a_gap_and_do_not_move_the_rest(tmp_path):
    recording = open_recording(write_media(tmp_path / "a.mkv", "flac", lost=(10, 11)))
    assert f"{np.isnan(recording[:][:, 0]).sum()} samples in 1 gap" in recording.warnings[0]
    assert abs(len(recording) - len(CHIRPS)) <= RATE / 1000  # Matroska counts in milliseconds.


@pytest.mark.parametrize(
    ("name", "codec", "options"), [("a.m4a", "aac", {"movflags": "faststart"}), ("a.webm", "libopus", None)]
)
def test_a_cut_media_file_says_how_much_is_missing(tmp_path, name, codec, options):
    path = write_media(tmp_path / name, codec, options=options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    recording = open_recording(path)
    missing = int(recording.warnings[0].split(": ")[1].split()[0])
    assert len(recording) + missing == pytest.approx(len(CHIRPS), abs=1024) and len(recording) > RATE


def test_media_without_sound_or_without_its_library_is_refused_with_the_way_out(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="without a sound track"):
        open_recording(write_media(tmp_path / "a.mp4", None, video=True))
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match=r"MP4.*extra `media`.*ffmpeg -i"):
        open_recording(tmp_path / "a.mp4")


@pytest.fixture(params=["Edf", "Bdf"])
def eeg(request, tmp_path, monkeypatch):
    monkeypatch.setattr("ppl_bss.io.edf._BATCH_BYTES", 2000)
    signal = getattr(edfio, f"{request.param}Signal")
    signals = [
        signal(column, 100, label=label) for column, label in zip(VALUES.T, ("Fp1", "O1", "O2"), strict=True)
    ]
    signals.insert(0, signal(VALUES[::10, 0], 10, label="Resp"))
    signals.append(signal(np.arange(400.0) // 100, 100, label="Status"))
    getattr(edfio, request.param)(signals, annotations=[edfio.EdfAnnotation(1, None, "blink")]).write(
        tmp_path / "eeg"
    )
    return tmp_path / "eeg"


def test_edf_and_bdf_give_the_sensors_of_one_rate(eeg):
    recording = open_recording(eeg)
    assert (recording.names, recording.rate) == (("Fp1", "O1", "O2"), 100)
    np.testing.assert_allclose(recording[:], VALUES, atol=2e-4)
    assert "'Status'" in recording.warnings[0] and "Resp (10 Hz)" in recording.warnings[1]
    slow = open_recording(eeg, ReadOptions(channels="resp"))
    assert (slow.shape, slow.rate) == ((40, 1), 10)
    with pytest.raises(InputError, match="rates differ"):
        open_recording(eeg, ReadOptions(channels="Resp,O1"))


def test_edf_and_bdf_are_read_whatever_length_they_state(eeg):
    content = eeg.read_bytes()
    for changed, samples, warning in [
        (content[:-10], 300, "1 s are missing"),
        (content[:236] + b"1       " + content[244:], 400, "3 s more were read"),
        (content[:236] + b"-1      " + content[244:], 400, "Resp"),
        (content[:196] + b"D" + content[197:], 400, "discontinuous"),
    ]:
        eeg.write_bytes(changed)
        recording = open_recording(eeg)
        np.testing.assert_allclose(recording[:], VALUES[:samples], atol=2e-4)
        assert warning in recording.warnings[-1]
    eeg.write_bytes(content[:700])
    with pytest.raises(InputError, match=r"[EB]DF.*cut short"):
        open_recording(eeg)


def write_workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "stamp",
    [
        lambda k: k / 250,
        lambda k: datetime.datetime(2024, 1, 2) + datetime.timedelta(milliseconds=4 * k),
        lambda k: datetime.timedelta(milliseconds=4 * k),
    ],
    ids=["seconds", "dates", "durations"],
)
def test_a_sheet_gets_the_rules_of_a_table(tmp_path, stamp):
    rows = [[None, stamp(k), *row, k % 16] for k, row in enumerate(VALUES.tolist())]
    rows[5][3], expected = "#N/A", VALUES.copy()
    expected[5, 1] = np.nan
    top = [[], [None, "Run 7"], [None, "time", "a", "b", "Mic\n3", "packet"]]
    recording = open_recording(write_workbook(tmp_path / "a.xlsx", notes=[["gain", 2]], data=top + rows))
    np.testing.assert_array_equal(recording[:], expected)
    assert (recording.names, recording.rate) == (("a", "b", "Mic 3"), 250)
    assert len(list(recording.time.cells())) == len(VALUES)


def test_a_workbook_with_several_signals_asks_for_the_sheet(tmp_path):
    as_text = [[f"{value:.4f}".replace(".", ",") for value in row] for row in VALUES]
    path = write_workbook(tmp_path / "a.xlsx", first=(2 * VALUES).tolist(), second=as_text)
    with pytest.raises(InputError, match=r"first \(400 rows\), second.*--sheet"):
        open_recording(path)
    for sheet in ("Second", "3"):
        np.testing.assert_array_equal(open_recording(path, ReadOptions(sheet=sheet))[:], VALUES)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="workbook: it is damaged"):
        open_recording(path)


def save_classic(path, variables):
    def converted(value):
        if isinstance(value, dict):
            return {name: converted(member) for name, member in value.items()}
        if isinstance(value, list):
            cell = np.empty((1, len(value)), object)
            for k, item in enumerate(value):
                cell[0, k] = converted(item)
            return cell
        return value

    savemat(path, converted(variables))


def save_version_7_3(path, variables):
    """MATLAB's layout: structs are groups, and cells hold references to datasets under #refs#."""

    def store(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, member in value.items():
                store(item, field, member)
        elif isinstance(value, list):
            shelf = group.file.require_group("#refs#")
            references = [[store(shelf, str(len(shelf)), each).ref] for each in value]
            item, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=[[ord(char)] for char in value], dtype="u2"), "char"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)


@pytest.mark.parametrize("save", [save_classic, save_version_7_3])
def test_signals_are_found_inside_structs_and_cells(tmp_path, save):
    def read(variables, variable=None):
        save(tmp_path / "a.mat", variables)
        return open_recording(tmp_path / "a.mat", ReadOptions(variable=variable))

    time = np.arange(400) / 250
    eeglab = {"EEG": {"data": VALUES.T, "times": 1000 * time, "srate": 250.0, "history": "x" * 900}}
    fieldtrip = {"data": {"trial": [VALUES.T], "time": [time], "hdr": {"Fs": 500.0}, "fsample": 250.0}}
    at_the_top = {"x": VALUES, "raw": {"x": np.ones((800, 2))}, "setup": {"fs": 250.0}}
    leads = {"leads": list(VALUES.T), "fs": 250.0}
    for recording in (read(eeglab), read(fieldtrip), read(at_the_top), read(leads, "leads")):
        np.testing.assert_array_equal(recording[:], VALUES)
        assert recording.rate == 250

    trials = {"trial": [VALUES, VALUES[:100]]}
    with pytest.raises(InputError, match=r"trial\{1\} \(400, 3\), trial\{2\}.*--variable"):
        read(trials)
    assert read(trials, "trial{2}").shape == (100, 3)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_no_reader_needs_a_name_in_utf_8(tmp_path, eeg):
    save_classic(tmp_path / "a.mat", {"x": VALUES})
    save_version_7_3(tmp_path / "b.mat", {"x": VALUES})
    np.save(tmp_path / "a.npy", VALUES)
    np.savez(tmp_path / "a.npz", VALUES)
    np.savetxt(tmp_path / "a.txt", VALUES)
    write_workbook(tmp_path / "a.xlsx", data=VALUES.tolist())
    write_media(tmp_path / "a.m4a", "alac")
    for path in list(tmp_path.iterdir()):
        assert len(open_recording(path.rename(tmp_path / (os.fsdecode(b"\xe9") + path.name)))) >= len(VALUES)
