import pytest

from ppl_bss import _config, models


def test_every_named_source_channel_model_reloads_from_its_spec():
    for name in ("daly-simo", "daly-mimo", "andrieu"):
        spec = models.load(name).spec
        assert models.load(spec.model_dump()).spec == spec
        assert name in models.names()


@pytest.mark.parametrize("overrides", [{"taps": 9}, {"channel.taps": 9}, {"channel": {"taps": 9}}])
def test_each_spelling_of_an_override_changes_one_key(overrides):
    channel = models.load("daly-simo", **overrides).spec.channel
    assert (channel.taps, channel.profile_width) == (9, 0.15)


def test_none_restores_a_default_and_a_new_kind_replaces_its_table():
    assert models.load("daly-simo", butterworth=None).spec.source.butterworth is None
    table = {"part": {"kind": "one", "key": 1}}
    assert _config.override(table, {"part.kind": "two"}) == {"part": {"kind": "two"}}
    assert table["part"]["key"] == 1


def test_changing_a_variances_kind_keeps_its_value():
    variance = models.load("daly-simo", **{"noise.variance.kind": "learned"}).spec.noise.variance
    assert (variance.kind, variance.value) == ("learned", 0.005)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("num_sorces = 2", "unknown key 'num_sorces'. Did you mean 'num_sources'"),
        (
            "[channel.coefficients]\ndecai = 1",
            "channel.coefficients: unknown key 'decai'. Did you mean 'decay'",
        ),
        ('[source]\nkind = "tvr"', "source: unknown kind 'tvr'. Did you mean 'tvar'"),
        ('family = "sourcechannel"', "unknown family 'sourcechannel'"),
        ("version = 3", "Upgrade"),
        ('version = "1"', "positive whole number"),
        ("[source", "cannot be read as TOML"),
        ("source = 3", "must be a table"),
        ("num_sensors = 0", "num_sensors"),
        ("[source]\norder = 2.5", "source.order: must be a positive whole number"),
        ("[source]\norder = [1, 2, 3]", r"source.order has shape \(3,\)"),
        ("[noise]\nvariance = -1", "noise.variance.value: must be positive"),
        ("[noise]\nvariance = nan", "must be positive"),
        ("[noise.variance]\ndrift_var = 0.1", 'no effect unless kind = "walk"'),
        ("[source.coefficients]\ntransition = [1, 1]", r"must be a matrix of shape \(2, 2\)"),
        ("[source.coefficients]\ndecay = 0.5\ntransition = [[1, 0], [0, 1]]", "not both"),
        ("[source.coefficients]\ninitial_mean = [[1, 0], [0]]", "equal length"),
        ("[source.silence]\nenter = 2", "below 1"),
    ],
)
def test_a_faulty_file_is_refused_with_its_name_and_the_cause(tmp_path, text, message):
    path = tmp_path / "mine.toml"
    path.write_text(text)
    with pytest.raises(models.ConfigError, match=message) as caught:
        models.load(path)
    assert "mine.toml" in str(caught.value)


def test_unknown_names_and_unclear_overrides_are_refused():
    with pytest.raises(models.ConfigError, match="Did you mean 'daly-simo'"):
        models.load("daly_simo")
    with pytest.raises(models.ConfigError, match=r"'source\.variance' or 'noise\.variance'"):
        models.load("daly-simo", variance=1)
    with pytest.raises(models.ConfigError, match="Did you mean 'num_sensors'"):
        models.load("daly-simo", sensors=3)


def test_command_line_assignments():
    parsed = _config.parse_assignments(["a.b=[1, 2]", "kind = walk", "on=true"])
    assert parsed == {"a.b": [1, 2], "kind": "walk", "on": True}
    with pytest.raises(models.ConfigError, match="key=value"):
        _config.parse_assignments(["taps"])
