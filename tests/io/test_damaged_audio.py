"""Files are cut, joined and given false lengths. Each is read whole, or the user is told what is missing."""

import io
import os
import re
import struct

import numpy as np
import pytest
import soundfile

from ppl_bss import InputError
from ppl_bss.io import open_recording

FORMATS = {
    "wav": {"format": "WAV"},
    "wav-24-bit": {"format": "WAVEX", "subtype": "PCM_24"},
    "wav-float": {"format": "WAV", "subtype": "FLOAT"},
    "wav-big-endian": {"format": "WAV", "endian": "BIG"},
    "wav-adpcm": {"format": "WAV", "subtype": "IMA_ADPCM"},
    "rf64": {"format": "RF64"},
    "w64": {"format": "W64"},
    "aiff": {"format": "AIFF"},
    "caf": {"format": "CAF"},
    "au": {"format": "AU"},
    "flac": {"format": "FLAC"},
    "mp3": {"format": "MP3"},
    "ogg": {"format": "OGG"},
    "opus": {"format": "OGG", "subtype": "OPUS"},
}
SLACK = {"mp3": 2 * 1152, "ogg": 4096, "opus": 960}
"""Without a true header, a lossy encoder's delay and padding cannot be told from sound."""
ID3 = b"ID3\x04\0\0\0\0\0\x20" + bytes(32)


def encode(kind, rng, rate=16000, channels=2):
    """A file of noise that starts loud, so that its first frames are its largest; and its samples."""
    count = int(rng.integers(40000, 60000))
    values = rng.uniform(-0.4, 0.4, (count, channels)) * np.geomspace(1, 0.02, count)[:, None]
    soundfile.write(stream := io.BytesIO(), values, rate, **FORMATS[kind])
    return stream.getvalue(), soundfile.read(io.BytesIO(stream.getvalue()), always_2d=True)[0]


def ogg_checksum(page):
    crc = 0
    for byte in page:
        crc ^= byte << 24
        for _ in range(8):
            crc = crc << 1 ^ 0x104C11DB7 * (crc >> 31)
    return crc


def falsify(kind, content, share):
    """The file with its stated length multiplied by `share`."""
    content, last_page = bytearray(content), content.rfind(b"OggS")
    start, form = {
        "wav-big-endian": (content.find(b"data") + 4, ">I"),
        "rf64": (28, "<Q"),
        "w64": (content.find(b"data") + 16, "<Q"),
        "aiff": (content.find(b"SSND") + 4, ">I"),
        "caf": (content.find(b"data") + 4, ">Q"),
        "au": (8, ">I"),
        "flac": (22, ">I"),
        "mp3": (content.find(b"Xing") + 8, ">I"),
        "ogg": (last_page + 6, "<Q"),
        "opus": (last_page + 6, "<Q"),
    }.get(kind, (content.find(b"data") + 4, "<I"))
    struct.pack_into(form, content, start, int(share * struct.unpack_from(form, content, start)[0]))
    if kind in ("ogg", "opus"):
        struct.pack_into("<I", content, last_page + 22, 0)
        struct.pack_into("<I", content, last_page + 22, ogg_checksum(content[last_page:]))
    return bytes(content)


def missing_samples(recording):
    """The samples that the warnings say are missing."""
    return sum(int(count) for count in re.findall(r"(\d+) samples[^:]*missing", " ".join(recording.warnings)))


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "sound").write_bytes(content)
        return open_recording(tmp_path / "sound")

    return read


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6)


@pytest.fixture(params=[0, 1])
def rng(request):
    return np.random.default_rng(request.param)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_sound_file_is_read_exactly_and_without_a_warning(read, rng, kind):
    content, values = encode(kind, rng, int(rng.choice([8000, 24000, 48000])), int(rng.integers(1, 3)))
    for tail in (b"", b"TAG" + bytes(range(125))):
        recording = read(content + tail)
        assert recording.warnings == ()
        assert_same(recording[:], values)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_false_length_loses_nothing(read, rng, kind):
    content, values = encode(kind, rng)
    for share in (0, rng.uniform(0.05, 0.85), rng.uniform(1.2, 50)):
        recording = read(falsify(kind, content, share))
        assert abs(len(recording) - len(values)) <= SLACK.get(kind, 0), share
        assert_same(recording[:30000], values[:30000])
        assert recording.warnings or (kind, share) == ("flac", 0)  # There, 0 means "unknown".


@pytest.mark.parametrize("kind", FORMATS)
def test_joined_files_are_read_end_to_end(read, rng, kind):
    contents, parts = zip(*(encode(kind, rng) for _ in range(3)), strict=True)
    recording, values = read((ID3 * (kind == "mp3")).join(contents)), np.concatenate(parts)
    assert "3 recordings joined" in recording.warnings[0] and len(recording.warnings) == 1
    assert_same(recording[:], values)
    assert_same(recording[39000:61000], values[39000:61000])


@pytest.mark.parametrize("kind", FORMATS)
def test_a_cut_file_says_how_much_is_missing(read, rng, kind):
    (content, values), (more, more_values) = encode(kind, rng), encode(kind, rng)
    for share in rng.uniform(0.45, 0.98, 3):
        cut = content[: int(share * len(content))]
        recording = read(cut)
        kept = len(recording) - 2 * 1152  # The last block of a compressed file may be partial.
        assert len(recording) > (share - 0.4) * len(values)
        assert_same(recording[:kept], values[:kept])
        if kind in ("ogg", "opus"):
            assert re.search(r"truncated: its last \d+ bytes", recording.warnings[0])
        else:
            slack = 2 * 1152 if kind in ("mp3", "wav-adpcm") else 5
            assert len(recording) + missing_samples(recording) == pytest.approx(len(values), abs=slack)

        joined = read(cut + more)
        assert len(joined) == len(recording) + len(more_values) and "truncated" in joined.warnings[1]
        assert_same(joined[len(recording) :], more_values)


@pytest.mark.parametrize("kind", FORMATS)
def test_no_cut_or_hole_is_passed_over_in_silence(read, rng, kind):
    content, values = encode(kind, rng)
    for start in np.geomspace(4, len(content) - 2000, 10).astype(int) + rng.integers(0, 40, 10):
        for damaged in (content[:start], content[:start] + content[start + int(rng.integers(900, 1900)) :]):
            try:
                recording = read(damaged)
            except InputError:
                continue
            assert recording.warnings or len(recording) >= len(values), start


def test_flac_is_taken_up_again_in_the_right_place_after_damage(read, rng):
    content, values = encode("flac", rng)
    start = int(rng.uniform(0.2, 0.5) * len(content))
    recording = read(content[:start] + bytes(300) + content[start + 300 :])
    lost = np.isnan(recording[:]).any(1)
    assert 0 < lost.sum() == missing_samples(recording) <= 2 * 4096
    assert_same(recording[:][~lost], values[~lost])


@pytest.mark.parametrize("rate", [8000, 22050, 44100])
def test_mp3_without_its_header_frame_is_read_whole(read, rng, rate):
    content, values = encode("mp3", rng, rate)
    second_frame = content.index(content[:2], content.index(b"LAME") + 36)
    assert 0 <= len(read(ID3 + content[second_frame:])) - len(values) <= SLACK["mp3"]


def test_a_joined_part_of_another_form_is_reported(read, rng):
    (first, values), (second, other) = encode("wav", rng), encode("wav", rng, 8000)
    recording = read(first + second)
    assert_same(recording[:], values)
    assert f"last {len(other) / 8000:.4g} s are missing" in recording.warnings[0]


@pytest.mark.parametrize("share", [0, 0.5, 1, 3])
@pytest.mark.parametrize(
    "tail", [b"LIST\x05\0\0\0INFOx\0", b"LIST\x05\0\0\0INFOx", b"iXML\x02\0\0\0<>" + ID3]
)
def test_metadata_after_the_samples_is_not_taken_for_sound(read, share, tail):
    content, values = encode("wav", np.random.default_rng(0))
    recording = read(falsify("wav", content, share) + tail)
    assert_same(recording[:], values)
    assert bool(recording.warnings) == (share != 1)


@pytest.mark.parametrize("stated", [0, 4000, 2**32 - 1])
def test_a_wav_file_over_4_gibibytes_is_read_to_its_end(tmp_path, monkeypatch, stated):
    # A search would read it all.
    monkeypatch.setattr("ppl_bss.io.audio.parts.Bytes.occurrences", lambda *_: iter(()))
    content, values = encode("wav", np.random.default_rng(0))
    with (tmp_path / "long.wav").open("wb") as file:
        file.write(content[:40] + struct.pack("<I", stated) + content[44:])
        file.seek(44 + 2**32)  # The hole takes no room on the disk.
        file.write(content[44 : 44 + 4000])
    recording = open_recording(tmp_path / "long.wav")
    assert len(recording) == 2**30 + 1000 and "were read" in recording.warnings[0]
    assert_same(recording[2**30 :], values[:1000])


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="open files are counted there")
def test_many_parts_do_not_hold_many_files_open(read):
    soundfile.write(part := io.BytesIO(), np.arange(100) / 128, 8000, format="FLAC")
    before = len(os.listdir("/proc/self/fd"))
    recording = read(50 * part.getvalue())
    assert len(os.listdir("/proc/self/fd")) < before + 5
    assert_same(recording[:][:, 0], np.arange(5000) % 100 / 128)
