"""Talkers who take turns, come late, move or outnumber the microphones."""

import re

import numpy as np
import pytest
import soundfile

from ppl_bss import cli
from ppl_bss._errors import NOTE
from ppl_bss.diagnostics.metrics import si_sdr
from ppl_bss.separation import Estimate, Options, restore, separate, start
from ppl_bss.separation.methods.room import digest, voices
from ppl_bss.separation.types import no_progress
from tests.room.scenes import RATE, meeting

SMALL = {"rate": RATE, "taps": 4, "model": "room"}
TURNS = ((0, 0, 0, 3), (1, 1, 2.5, 6), (0, 0, 6, 8), (1, 1, 8, 10), (2, 2, 9.5, 12), (0, 0, 12, 13.5))
MOVE = ((0, 0, 0, 14), (1, 1, 0.5, 7), (1, 2, 7, 14))


def spoken(turns, source, seconds):
    clock = np.arange(0, seconds, 0.05)
    return np.any([(start <= clock) & (clock < stop) for who, start, stop in turns if who == source], 0)


def test_three_talkers_on_two_microphones_are_counted_separated_and_timed(tmp_path):
    mixture, direct = meeting(TURNS, 2)
    soundfile.write(tmp_path / "a meeting.wav", 0.05 * mixture, RATE, "FLOAT")
    out = tmp_path / "out"
    assert (
        cli.run(
            ["separate", str(tmp_path / "a meeting.wav"), "-o", str(out), "--model", "room", "--taps", "4"]
        )
        == 0
    )
    sources = np.stack([soundfile.read(path)[0] for path in sorted(out.glob("source_*.wav"))], 1)
    assert si_sdr(sources, direct).min() > 12  # numbered as they first speak, the late one included
    assert np.std(sources[: 9 * RATE, 2]) < 0.01 * np.std(sources[10 * RATE : 12 * RATE, 2])

    lines = [line.split() for line in (out / "activity.rttm").read_text().splitlines()]
    assert {(len(line), *line[:3]) for line in lines} == {(10, "SPEAKER", "a_meeting", "1")}
    found = [
        (int(line[7].removeprefix("source_")) - 1, float(line[3]), float(line[3]) + float(line[4]))
        for line in lines
    ]
    allowed = [(who, start - 0.25, stop + 0.25) for who, _, start, stop in TURNS]
    for source, talker in enumerate(direct.T):
        said, level = spoken(found, source, 13.5), (talker.reshape(-1, RATE // 20) ** 2).mean(1)
        assert said[level > 0.1 * level.mean()].mean() > 0.95
        assert not (said & ~spoken(allowed, source, 13.5)).any()


def test_a_talker_who_changes_seats_stays_in_one_output():
    mixture, direct = meeting(MOVE, 3)
    result = separate(mixture, 2, **SMALL)
    assert (result.settings["seats"], result.sources.shape[1]) == (3, 2)
    order = [0, 1] if si_sdr(result.sources, direct).mean() > 0 else [1, 0]
    for half in (slice(7 * RATE), slice(7 * RATE, None)):
        assert si_sdr(result.sources[half, order], direct[half]).min() > 10
    assert any("near 7 s" in warning for warning in result.warnings)


@pytest.mark.parametrize("level", [0.3, 0.6, 2])
def test_a_move_is_found_whoever_is_the_louder(level):
    settings = start(meeting(MOVE, 3, first_level=level)[0], Options(2, **SMALL)).settings
    assert (settings["seats"], settings["num_sources"]) == (3, 2)


@pytest.mark.parametrize(
    ("turns", "talkers", "recovered", "word"), [(MOVE, 2, 10, "seat"), (TURNS, 3, 11, "joined")]
)
def test_a_stream_recovers_from_a_new_seat_within_seconds(turns, talkers, recovered, word):
    mixture, direct = meeting(turns, 3)
    running = start(mixture[: 6 * RATE], Options(talkers, inference="live", **SMALL))
    sources = Estimate.join([running.feed(mixture), running.flush()]).sources
    order = (
        range(3)
        if talkers == 3
        else [0, 1]
        if si_sdr(sources[: 6 * RATE], direct[: 6 * RATE]).mean() > 0
        else [1, 0]
    )
    late = slice(recovered * RATE, None)
    assert si_sdr(sources[late, order[-1]], direct[late, -1]) > 7
    assert running.settings["counted_sources"] == talkers
    (warning,) = running.warnings
    assert word in warning and f"source {order[-1] + 1}" in warning


@pytest.mark.parametrize("inference", ["default", "fast"])
def test_the_time_of_a_move_counts_the_silence_that_was_skipped(inference):
    mixture = meeting(((0, 0, 0, 16), (1, 1, 0.5, 10), (1, 2, 10, 16)), 3)[0]
    result = separate(np.insert(mixture, [RATE] * 20 * RATE, 0, 0), 2, inference=inference, **SMALL)
    (when,) = re.findall(r"seats? near ([\d.]+) s", " ".join(result.warnings))
    assert float(when) == pytest.approx(30, abs=1.5)


def test_no_unsure_link_of_a_long_stream_goes_unreported():
    running = start(meeting(MOVE, 3)[0][: 6 * RATE], Options(2, inference="live", **SMALL))
    for second in range(70):
        running.separator._tell(voices.seat_change(1, f"{second} s", sure=second < 45))
    told = restore(running.state_dict()).warnings
    notes, warnings = ([each for each in told if each.startswith(NOTE) == kind] for kind in (True, False))
    assert (len(notes), len(warnings)) == (21, 21)
    assert "25 later" in notes[-1] and "near 45 s" in warnings[0] and warnings[-1].startswith("5 later")


@pytest.mark.parametrize(("particles", "used"), [(8, 512), (100, 100)])
def test_a_number_of_particles_is_used_or_its_replacement_is_told(particles, used):
    running = start(meeting(MOVE, 3)[0][: 3 * RATE], Options(2, particles=particles, **SMALL))
    assert running.settings["particles"] == used
    assert any(f"since {particles} cannot" in each for each in running.warnings) == (used != particles)


@pytest.mark.parametrize(("talkers", "advice"), [(2, "more"), (4, "fewer")])
def test_a_wrong_number_of_talkers_gets_advice_in_the_right_direction(talkers, advice):
    result = separate(meeting(TURNS, 2)[0], talkers, **SMALL)
    assert (result.settings["counted_sources"], result.sources.shape[1]) == (3, talkers)
    assert any(not each.startswith(NOTE) and (advice in each or "-n 3" in each) for each in result.warnings)


def test_one_dry_talker_in_noise_gains_from_the_microphones():
    mixture, direct = meeting(((0, 0, 0, 5),), 3, tail=0.0, noise=0.5)
    assert (
        si_sdr(separate(mixture, 1, **SMALL).sources, direct) > si_sdr(mixture[:, :1], direct) + 4.8
    )  # 10 log 3


@pytest.mark.parametrize("seed", range(3))
def test_the_digest_of_a_long_recording_keeps_a_talker_who_speaks_once(seed):
    rng, hop = np.random.default_rng(seed), 16
    stretch, rare = digest.STRETCH_HOPS * hop, rng.integers(200)
    source = rng.normal(size=200 * stretch) * np.repeat(rng.gamma(0.5, size=200 * 16), stretch // 16)
    seat = np.repeat(np.where(np.arange(200) == rare, 2, rng.integers(2, size=200)), stretch)
    signal = np.c_[source, source * np.array([1, -1, 0.1])[seat]] + 0.01 * rng.normal(size=(len(source), 2))
    found = digest.digest(signal, hop, no_progress)
    assert len(found.samples) == digest.MOST_STRETCHES * stretch
    np.testing.assert_array_equal(found.samples[::hop], signal[found.places])
    assert set(seat[found.places]) == {0, 1, 2}
