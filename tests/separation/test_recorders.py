"""Separate recorders are put on one clock, and what is in step is left alone."""

from functools import cache

import numpy as np
import pytest
import soundfile
from scipy.interpolate import CubicSpline
from scipy.signal import coherence, lfilter, resample_poly

from ppl_bss._errors import NOTE
from ppl_bss.dsp.clocks import Clock, DelayTrack, on_clock
from ppl_bss.io import ReadOptions
from ppl_bss.io.reader import open_aligned
from ppl_bss.separation.preprocess.conditioning import condition
from ppl_bss.separation.preprocess.recorders import align_files, notices

RATE = 4000


@cache
def room(seconds=200):
    """Two talkers, with opposite delays of 3 samples, of whom the second is louder after half-time."""
    rng = np.random.default_rng(0)
    syllables = np.repeat(rng.exponential(size=(seconds * 8, 2)) ** 2, RATE // 8, 0)
    talkers = lfilter([1], [1, -0.6], rng.normal(size=syllables.shape), axis=0) * syllables / 3
    talkers[: len(talkers) // 2, 1] *= 0.2
    near, far = [1, 0, 0, 0, 0.2], [0, 0, 0, 0.7, 0, -0.2]
    y = lfilter(near, 1, talkers, axis=0) + lfilter(far, 1, talkers, axis=0)[:, ::-1]
    return 0.02 * (y + 0.03 * rng.normal(size=y.shape))


def recorder(channel, start, seconds, ppm):
    """By another interpolator than the one under test."""
    fine = resample_poly(channel, 4, 1)
    times = start * RATE + np.arange(round(seconds * RATE)) / (1 + ppm * 1e-6)
    return CubicSpline(np.arange(len(fine)) / 4, fine)(times)


def stacked(folder, *tracks, reference=0, **options):
    paths = [folder / f"mic_{k}.wav" for k in range(len(tracks))]
    for path, track in zip(paths, tracks, strict=True):
        soundfile.write(path, track, RATE, "DOUBLE")
    return open_aligned(paths, ReadOptions(**options), align_files, reference)


@pytest.mark.parametrize(("start", "ppm"), [(130.3, 200), (0, -200), (69.93, 0), (70, 25)])
def test_offset_and_clock_error_are_found_and_removed(tmp_path, start, ppm):
    y = room()
    lead = y[70 * RATE : 190 * RATE]
    recording = stacked(tmp_path, lead[:, 0], recorder(y[:, 1], start, min(110, 199 - start), ppm))
    (found,) = recording.alignment
    assert found.offset_seconds == pytest.approx(start - 70, abs=5 / RATE)  # a talker's delay goes with it
    assert found.clock_ppm == pytest.approx(ppm, abs=0.5)
    assert f"{found.clock_ppm:+.1f} ppm" in notices(recording)[0]
    whole = recording[:]
    np.testing.assert_array_equal(whole[:, 0], lead[:, 0])
    heard = np.isfinite(whole[:, 1])
    assert abs((~heard).sum() - found.missing_samples) < 100
    assert np.median(coherence(whole[heard, 1], lead[heard, 1])[1]) > 0.97


def test_files_in_step_keep_their_samples_and_delays(tmp_path):
    y = room()[90 * RATE : 110 * RATE]
    far = np.roll(y[:, 1], 60)[:-500]  # 5 m further away, and stopped sooner
    recording = stacked(tmp_path, y[:, 0], far)
    assert not recording.alignment and not recording.warnings
    np.testing.assert_array_equal(recording[:], np.c_[y[:, 0], np.r_[far, np.full(500, np.nan)]])


@pytest.mark.parametrize("choice", [{"reference": 1}, {"channels": "2,1"}])
def test_the_reference_gives_the_timing_and_start_counts_in_it(tmp_path, choice):
    y = room()
    recording = stacked(tmp_path, y[: 6 * RATE, 0], y[2 * RATE : 14 * RATE, 1], start=7, **choice)
    np.testing.assert_array_equal(recording[:][:, choice.get("reference", 0)], y[9 * RATE : 14 * RATE, 1])


def test_files_with_nothing_in_common_are_named(tmp_path):
    y = room()
    recording = stacked(tmp_path, y[: 20 * RATE, 0], y[100 * RATE : 120 * RATE, 1])
    assert not recording.alignment
    assert "mic_1.wav: no sound in common" in recording.warnings[0]


def test_a_channel_of_one_file_is_corrected_by_name():
    y = room()[: 30 * RATE]
    signal = condition(np.c_[y[: 20 * RATE], recorder(y[:, 1], 0.8, 20, -60)], rate=RATE)
    assert [each.name for each in signal.alignment] == ["channel 3"]
    assert signal.warnings[0].startswith(NOTE + "channel 3 has a start offset of 0.")
    assert signal.alignment[0].offset_seconds == pytest.approx(0.8, abs=5 / RATE)
    assert not condition(y, rate=RATE).alignment


def test_a_talker_who_moves_is_no_clock_error():
    talker = room()[: 10 * RATE, 0]
    moved = np.r_[np.roll(talker, 1)[: 5 * RATE], np.roll(talker, -1)[5 * RATE :]]
    assert not condition(np.c_[talker, moved], rate=RATE).alignment


def test_resampling_is_exact_for_tones_and_the_same_in_any_blocks():
    def tone(times):
        return np.sin(2.4 * times)[:, None]

    samples, clock = tone(np.arange(20000)), Clock(100.37, 2e-4)
    track = DelayTrack(lambda start, stop: samples[start:stop], len(samples))
    whole = on_clock(track, clock, 0, 19000)
    np.testing.assert_allclose(whole, tone(clock.at(np.arange(19000))), atol=2e-3)
    np.testing.assert_array_equal(whole[777:9999], on_clock(track, clock, 777, 9999))
