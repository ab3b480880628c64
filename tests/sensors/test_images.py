import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve

from ppl_bss import InputError, separate
from ppl_bss.cli import run
from ppl_bss.separation import Separation
from tests.sensors.mixtures import MIXING, SAMPLES, STEPS, make_sources, match, mix, standard


@pytest.fixture(scope="module")
def blinks():
    """A blink among two rhythms, on five sensors, a dead one and the negated sum of the five."""
    wave = np.convolve(STEPS % 701 == 350, np.hanning(70), "same")
    sources = standard(wave, *make_sources("colour").T[:2])
    y = mix(sources) + 100
    y = np.c_[y[:, :2], np.full(SAMPLES, 7.0), y[:, 2:], -y.sum(1)]
    y[5, 1] = np.nan
    mixing = np.r_[MIXING[:2], [[0, 0, 0]], MIXING[2:], -MIXING.sum(0, keepdims=True)]
    return y, sources, sources[:, None] * mixing, separate(y, 3, 250)


def share_left(error, removed):
    return np.nanvar(error, 0).sum() / removed.var(0).sum()


def test_an_artefact_leaves_every_column_even_those_set_aside(blinks):
    y, sources, images, result = blinks
    order = match(sources, result.sources)[0]
    assert result.channel.shape[0] == 5
    assert result.images.shape == images.shape
    assert np.allclose(result.images[:, 0], result.sources)
    cleaned = result.without([order[0]])
    assert share_left(cleaned - (y - images[..., 0]), images[..., 0]) < 0.005
    assert np.array_equal(np.isnan(cleaned), np.isnan(y))
    assert np.all(cleaned[:, 2] == 7)
    assert np.array_equal(result.without([]), y, equal_nan=True)
    assert np.allclose(result.without([1, 1, 2]), y - result.images[..., 1:].sum(-1), equal_nan=True)


@pytest.mark.parametrize("sources", [3, [-1], [0.5], "0", [True]])
def test_a_source_that_does_not_exist_is_refused(blinks, sources):
    with pytest.raises(InputError, match="numbered from 0"):
        blinks[-1].without(sources)


@pytest.mark.parametrize("case", ["echoes", "gaps", "moves", "tiny"])
def test_images_through_unknown_filters_come_from_the_input_alone(case):
    """Three sources on two sensors, so no inverse of the channel exists."""
    generator, samples, taps = np.random.default_rng(0), 24_000, 300 if case == "echoes" else 6
    sources = generator.normal(size=(samples, 1, 3)) * (1e-30 if case == "tiny" else 1)

    def heard():
        filters = generator.normal(size=(taps, 2, 3)) * np.exp(-4 * np.arange(taps) / taps)[:, None, None]
        return fftconvolve(sources, filters, axes=0)[:samples]

    images = (
        np.where(np.arange(samples)[:, None, None] < 13_000, heard(), heard()) if case == "moves" else heard()
    )
    y = images.sum(-1) + images.std() * (3 + 0.01 * generator.normal(size=(samples, 2)))
    y[generator.random(y.shape) < 0.05 * (case == "gaps")] = np.nan
    known = {"posterior": None, "settings": {}, "warnings": [], "channel": None, "rate": None}
    result = Separation(*[sources[:, 0]] * 4, **known, recording=y)
    assert share_left(result.images - images, images) < (0.04 if case == "moves" else 0.005)
    assert np.allclose(result.without(1), y - result.images[..., 1], atol=0, equal_nan=True)
    with pytest.raises(InputError, match="does not hold its input"):
        replace(result, recording=None).without(0)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ppl_bss.jobs.job.write_diagnostics", lambda *_, **__: {"headline": ""})

    def command(line):
        status = run([*line.split(), "--json"])
        answer = json.loads(capsys.readouterr().out)
        assert bool(status) == (answer["status"] == "failed")
        return answer

    return command


def test_the_commands_write_what_python_gives_and_destroy_nothing(blinks, command, tmp_path):
    y, _, _, result = blinks
    header = "time,a,b,dead,c,d,e,sum"
    np.savetxt("in.csv", np.c_[STEPS / 250, y], "%.12g", ",", header=header, comments="")
    np.savetxt("other.csv", y[::-1], delimiter=",")
    command("separate in.csv -n 3 -o run --channels a,b,dead,c,d,e,sum")
    command("clean run in.csv --without 1,3 -o clean.csv")
    command("images run in.csv --only 2-3 -o images")
    assert (tmp_path / "clean.csv").read_text().startswith(header + "\n")
    assert sorted(path.name for path in tmp_path.glob("images/*")) == ["image_2.csv", "image_3.csv"]
    for path, expected in (
        ("clean.csv", result.without([0, 2])),
        ("images/image_2.csv", result.images[..., 1]),
    ):
        assert np.allclose(np.genfromtxt(path, delimiter=",")[1:, 1:], expected, atol=1e-4, equal_nan=True)
    for line, cause in {
        "run other.csv --without 1 -o x.csv": "not made from this input",
        "run in.csv --without 0 -o x.csv": "numbered 1 to 3",
        "run in.csv --without 2-4 -o x.csv": "numbered 1 to 3",
        "run in.csv --without 1 -o clean.csv": "--force",
        "run in.csv --without 1 -o in.csv --force": "the run's input",
        "run in.csv --without 1 -o run/sources.csv --force": "one of its results",
        "run in.csv --without 1 -o x.txt": "ends in",
        "images in.csv --without 1 -o x.csv": "no finished run",
    }.items():
        assert cause in command(f"clean {line}")["error"]


def test_a_source_is_taken_out_of_a_sound_file_after_a_method_with_no_still_mixing(command):
    sources = np.concatenate([make_sources("power", seed)[:, :2] for seed in range(4)]) / 20
    soundfile.write("in.wav", y := mix(sources, 1e-3, sensors=3), 8000, "FLOAT")
    assert "mixing" not in command("separate in.wav -n 2 -o run --inference natural-gradient --stop 1")
    first = match(soundfile.read("run/source_1.wav")[0][:, None], sources[:8000])[0][0]
    command("clean run in.wav --without 1 -o clean.wav")
    image = np.outer(sources[:8000, first], MIXING[:3, first])
    assert share_left(soundfile.read("clean.wav")[0] - (y[:8000] - image), image) < 0.02


def test_the_transformer_stands_where_fastica_does():
    from sklearn.base import clone
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    from ppl_bss import BayesianICA

    sources = make_sources("colour")
    y = 50 + 10 * mix(sources, 0.3)
    pipeline = clone(make_pipeline(StandardScaler(), BayesianICA(3, random_state=0)))
    assert list(pipeline.fit(y).get_feature_names_out()) == ["bayesianica0", "bayesianica1", "bayesianica2"]
    ica = pickle.loads(pickle.dumps(BayesianICA("auto", random_state=0).fit(y[:2000])))
    found = ica.transform(y)
    assert np.allclose(found, (y - ica.mean_) @ ica.components_.T)
    assert np.allclose(found[:2000].std(0), 1)
    assert np.allclose(ica.components_ @ ica.mixing_, np.eye(3))
    # What is lost is the noise in the two directions, of five, that hold no source.
    assert np.std(ica.inverse_transform(found) - y) == pytest.approx(3 * np.sqrt(2 / 5), rel=0.04)
    assert ica.noise_variance_ == pytest.approx(9, rel=0.3)
    y[2500:2502], y[2600, 0] = np.nan, np.nan
    plain = match(sources[2000:], ica.transform(y[2000:]))[1]
    denoised = match(sources[2000:], ica.set_params(denoise=True).transform(y[2000:]))[1]
    assert plain.min() > 0.93
    assert np.all(1 - denoised < (1 - plain) / 1.5)
    with pytest.raises(ValueError, match="features"):
        ica.transform(y[:, :4])
    with pytest.raises(InputError, match="whiten"):
        BayesianICA(whiten=False).fit(y)
