import struct

import numpy as np
import pytest
import soundfile

from ppl_bss._errors import InputError
from ppl_bss.io import ReadOptions, atomic_path, open_recording, write_audio

RATE = 8000
TIME = np.arange(16000)[:, None] / RATE
TONES = 0.4 * np.sin(2 * np.pi * TIME * [220, 331]) * np.cos(TIME * [3, 5])


def saved(path, values=TONES, rate=RATE, **options):
    soundfile.write(path, values, rate, **options)
    return path


@pytest.mark.parametrize(
    ("name", "options", "error"),
    [
        ("a.wav", {"subtype": "PCM_U8"}, 2**-7),
        ("a.wav", {"subtype": "PCM_16"}, 2**-15),
        ("a.WAV", {"subtype": "PCM_24", "endian": "BIG"}, 2**-23),
        ("a.wav", {"subtype": "PCM_32", "format": "WAVEX"}, 2**-31),
        ("a.wav", {"subtype": "FLOAT", "format": "RF64"}, 1e-7),
        ("a.wav", {"subtype": "DOUBLE"}, 0),
        ("a.wav", {"subtype": "ULAW"}, 0.02),
        ("a.wav", {"subtype": "MS_ADPCM"}, 0.1),
        ("a.flac", {}, 2**-15),
        ("a.aiff", {}, 2**-15),
        ("a.caf", {}, 2**-15),
        ("a.w64", {}, 2**-15),
        ("a.au", {}, 2**-15),
        ("a.sph", {"format": "NIST"}, 2**-15),
        ("a.ogg", {}, 0.05),
        ("a.mp3", {}, 0.05),
        ("misnamed.csv", {"format": "WAV"}, 2**-15),
        ("no-suffix", {"format": "FLAC"}, 2**-15),
    ],
)
def test_each_format_gives_the_samples_whichever_way_it_is_read(tmp_path, name, options, error):
    recording = open_recording(saved(tmp_path / name, **options))
    assert (recording.rate, recording.kind, recording.warnings) == (RATE, "audio", ())
    whole = recording[:]
    assert np.abs(whole[: len(TONES)] - TONES).max() <= error
    for start in (9001, 17, 15990):
        np.testing.assert_array_equal(recording[start : start + 700], whole[start : start + 700])


def test_integers_wider_than_32_bits(tmp_path):
    codes = [-(2**39), 2**38, -1, 2**39 - 1]
    data = b"".join(code.to_bytes(5, "little", signed=True) for code in codes)
    fields = (b"RIFF", 36 + len(data), b"WAVEfmt ", 16, 1, 2, RATE, 10 * RATE, 10, 40, b"data", len(data))
    (tmp_path / "a.wav").write_bytes(struct.pack("<4sI8sIHHIIHH4sI", *fields) + data)
    np.testing.assert_array_equal(open_recording(tmp_path / "a.wav")[:].ravel(), np.divide(codes, 2**39))


@pytest.mark.parametrize("suffix", ["wav", "aiff", "au", "w64", "rf64", "flac", "ogg", "mp3"])
def test_a_truncated_file_gives_what_is_there_with_a_warning(tmp_path, suffix):
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, (48000, 2))
    path = saved(tmp_path / f"a.{suffix}", noise)
    whole = open_recording(path)[:]
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    recording = open_recording(path)
    assert "truncated" in recording.warnings[0]
    assert 20000 < len(recording) < 34000
    np.testing.assert_array_equal(recording[:20000], whole[:20000])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.wav", b"", "empty"),
        ("a.wav", b"RIFF\x10\0\0\0WAVEf", "cannot be read as audio"),
        ("a.m4a", b"\0\0\0\x20ftypM4A " + bytes(40), "converted to WAV"),
        ("a.raw", bytes(100), "raw audio"),
        ("a.zip", b"PK\x03\x04" + bytes(40), "ZIP archive.*unpack"),
        ("a.bin", b"PAR1" + bytes(40), "Parquet.*pandas"),
        ("a.tdms", b"TDSm" + bytes(40), "TDMS.*CSV"),
        ("a.fif", bytes(40), "FIF.*EDF"),
        ("a.vhdr", b"Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]", "BrainVision.*EDF"),
        ("a.pkl", b"\x80\x04\x95\x05\0\0\0\0\0\0\0K\x01.", "pickles are never loaded"),
    ],
)
def test_unreadable_files_are_refused_by_name_and_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        open_recording(tmp_path / name)


def test_stacking_and_selection(tmp_path):
    left = saved(tmp_path / "left.wav", TONES[:, 0], subtype="DOUBLE")
    right = saved(tmp_path / "right.wav", TONES[:-5, 1], subtype="DOUBLE")
    recording = open_recording([left, right], ReadOptions(channels="right,1", start=0.5, stop=1.25))
    np.testing.assert_array_equal(recording[:], TONES[4000:10000, ::-1])
    assert "left.wav: its last 5 samples" in recording.warnings[0]
    with pytest.raises(InputError, match="rates differ"):
        open_recording([left, saved(tmp_path / "fast.wav", rate=16000)])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channels": "0"}, "from 1 to 2"),
        ({"channels": "1-3"}, "from 1 to 2"),
        ({"channels": "1,1"}, "twice"),
        ({"start": 2}, "from 0 to 2 s"),
        ({"start": -1}, "select nothing"),
        ({"start": 1, "stop": 0.5}, "select nothing"),
        ({"stop": float("nan")}, "select nothing"),
        ({"rate": 0}, "positive"),
    ],
)
def test_impossible_selections(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        open_recording(saved(tmp_path / "a.wav"), ReadOptions(**options))


@pytest.mark.parametrize("gain", [1e-9, 1, 1e9])
def test_written_audio_neither_clips_nor_vanishes(tmp_path, gain):
    write_audio(tmp_path / "a.wav", gain * TONES, RATE)
    values, rate = soundfile.read(tmp_path / "a.wav")
    assert rate == RATE
    np.testing.assert_allclose(values, gain * TONES, rtol=1e-6)
    assert open_recording(tmp_path / "a.wav").warnings == ()


@pytest.mark.parametrize(("name", "bits"), [("a.wav", None), ("a.wav", 16), ("a.flac", None)])
def test_a_transposed_signal_is_not_written_as_thousands_of_channels(tmp_path, name, bits):
    with pytest.raises(InputError, match="16000"):
        write_audio(tmp_path / name, TONES.T, RATE, bits=bits)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(OSError, match=r"result\.txt"), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("name", "bits"), [("a.wav", 16), ("a.wav", 24), ("a.flac", 16), ("a.flac", None)])
def test_integer_output_is_rounded_to_the_nearest_step_and_never_clips(tmp_path, name, bits):
    step = 2.0 ** (1 - (bits or 24))
    values = np.vstack([TONES, [-1, 1 - step]])
    write_audio(path := tmp_path / name, values, RATE, bits=bits)
    assert (soundfile.info(path).format, soundfile.info(path).subtype) == (
        name[2:].upper(),
        f"PCM_{bits or 24}",
    )
    for misfit in (1, -1 - step, np.nan):
        with pytest.raises(InputError, match="does not fit"):
            write_audio(path, np.vstack([TONES, [0, misfit]]), RATE, bits=bits)
    assert np.abs(open_recording(path)[:] - values).max() <= step / 2


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
def test_a_full_disk_is_an_error_and_leaves_no_file(tmp_path, name):
    resource = pytest.importorskip("resource")
    write_audio(path := tmp_path / name, TONES, RATE, bits=16)
    size, usual = path.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    path.unlink()
    for room in (size // 2, size - 10):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
        try:
            with pytest.raises(OSError, match="disk may be full"):
                write_audio(path, TONES, RATE, bits=16)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert not list(tmp_path.iterdir())
