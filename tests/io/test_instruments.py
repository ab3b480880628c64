"""Exports laid out as boards, oscilloscopes and data loggers write them, around made-up signals."""

import json

import numpy as np
import pytest

from ppl_bss.io import ReadOptions, open_recording

COUNT = 600
VALUES = np.random.default_rng(0).normal(size=(COUNT, 2)).round(3)


def rows(template):
    """A line for each sample, from its number `k`, its time `t` at 250 Hz, and its values `a` and `b`."""
    return "".join(template(k, k / 250 - 1, *pair) + "\n" for k, pair in enumerate(VALUES))


def beside(settings, k):
    return settings[k] if k < len(settings) else ",,"


def labview(separator, mark, x_columns, segments=1):
    def header(samples):
        return (
            f"Channels|2||\nSamples|{samples}|{samples}|\nDate|2024/01/02|2024/01/02|\n"
            "Time|10:00:00.5|10:00:00.5|\nY_Unit_Label|Volts|Volts|\nX_Dimension|Time|Time|\n"
            "X0|0.0000000000000000E+0|0.0000000000000000E+0|\nDelta_X|0.004000|0.004000|\n"
            f"***End_of_Header***|||\nX_Value|left|{'X_Value|' * (x_columns == 'Multi')}right|Comment\n"
        )

    form = {"No": "|{a:f}|{b:f}", "One": "{t:f}|{a:f}|{b:f}", "Multi": "{t:f}|{a:f}|{t:f}|{b:f}"}[x_columns]
    lines, size = rows(lambda k, t, a, b: form.format(t=t + 1, a=a, b=b)).splitlines(True), COUNT // segments
    content = (
        f"LabVIEW Measurement|\nWriter_Version|2\nDecimal_Separator|.\nX_Columns|{x_columns}\n"
        "Date|2024/01/02\nTime|10:00:00.5\n***End_of_Header***|\n|\n"
    ) + "|\n".join(header(size) + "".join(lines[low : low + size]) for low in range(0, COUNT, size))
    return content.replace(".", mark).replace("|", separator)


TEKTRONIX = ["Record Length,6.0e+02,", "Sample Interval,4.0e-03,", "Trigger Point,0.0,", ",,", "Source,CH1,"]
TEKTRONIX += ["Vertical Units,V,", "Acquisition,Average,", "Probe Atten,1.000000e+01,"]
QUOTED = ['"Record Length",600,"Points"', '"Sample Interval",4E-03,s', '"Trigger Time",0.1,s', '"",,']
BITALINO = {"20:16": {"column": ["nSeq", "I1", "I2", "O1", "O2", "A1", "A2"], "sampling rate": 250}}
EXPORTS = {
    "OpenBCI": "%OpenBCI Raw EXG Data\n%Number of channels = 2\n%Sample Rate = 250 Hz\n"
    "Sample Index, EXG Channel 0, EXG Channel 1, Not Used, Digital Channel 0 (D11), Other, Timestamp, "
    "Marker Channel, Timestamp (Formatted)\n"
    + rows(
        lambda k, t, a, b: (
            f"{k % 256}.0, {a}, {b}, 192.0, {k // 90 % 2}.0, {k * 37 % 251}.0, "
            f"{1.6e9 + k // 30 * 0.12 + k % 30 * 1e-4:.4f}, 0.0, 2020-09-13 12:26:{k // 30 * 0.12:06.3f}"
        )
    ),
    "OpenBCI without names": "%OpenBCI Raw EEG Data\n%Sample Rate = 250.0 Hz\n%First Column = SampleIndex\n"
    + rows(lambda k, t, a, b: f"{2 * k % 256}, {a}, {b}, 12:00:{k // 7 * 0.028:06.3f}"),
    "OpenSignals": f"# OpenSignals Text File Format\n# {json.dumps(BITALINO)}\n# EndOfHeader\n"
    + rows(lambda k, t, a, b: f"{k % 16}\t1\t{k // 50 % 2}\t0\t0\t{a}\t{b}\t"),
    "Tektronix beside": rows(lambda k, t, a, b: f"{beside(TEKTRONIX, k)},{t:.9f},{a:10.5f},{b:10.5f},"),
    "Tektronix twice": rows(
        lambda k, t, a, b: f"{beside(QUOTED, k)},{t:E},{a},,{beside(QUOTED, k)},{t:E},{b}"
    ),
    "Tektronix above": "Model,MSO2024\n\nPoint Format,Y,\nSample Interval,0.004,0.004\n"
    "Record Length,600,600\nProbe Attenuation,10,10\nLabel,,\nTIME,CH1,CH2\n"
    + rows(lambda k, t, a, b: f"{t:.4e},{a},{b}"),
    "settings at the right": "left,right,,,\n"
    + rows(lambda k, t, a, b: f"{a},{b},," + {0: "Gain,2", 1: "Sample rate (kHz),0.25"}.get(k, ",")),
    "Rigol": "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1.000000e+00,4.000000e-03\n"
    + rows(lambda k, t, a, b: f"{k},{a:.3e},{b:.3e},"),
    "Siglent": "Record Length,Analog:600\nSample Rate,250.0\nVertical Scale,CH1: 0.05\nSecond,Volt,Volt\n"
    + rows(lambda k, t, a, b: f"{t:.11f},{a},{b}"),
    "Keysight": "x-axis,1,2\nsecond,Volt,Volt\n" + rows(lambda k, t, a, b: f"{t:+.6E},{a:+.6E},{b:+.6E}"),
    "LeCroy": "LECROY9354,935412345\nSegments,1,SegmentSize,600\nSegment,TrigTime,TimeSinceSegment1\n"
    "#1,21 Mar 1990 9:37:08,0.0\nTime,Ampl,Ampl1\n" + rows(lambda k, t, a, b: f"{t:g},{a},{b}"),
    "a value for each channel": '"BlockSize",600,600\n"HResolution",4.0E-03,4.0E-03\n'
    '"Time","10:00:00","10:00:00"\n' + rows(lambda k, t, a, b: f",{a},{b}"),
    "Campbell": '"TOA5","station","CR1000","1234","Std.22","CPU:a.CR1","9508","fast"\n'
    '"TIMESTAMP","RECORD","u","v"\n"TS","RN","m/s","m/s"\n"","","Smp","Smp"\n'
    + rows(lambda k, t, a, b: f'"2024-01-02 10:00:{t + 1:06.3f}",{k + 70},{a},{b}'),
    "Graphtec": 'Vendor,"GRAPHTEC Corporation"\nSampling,4ms\nTotal data points,600\nAMP settings\n'
    'CH1," CH 1",TEMP,TC_K,5,70.000000,20.000000,degC\nData\nNumber,Date&Time,ms,CH1,CH2,Alarm1-10,AlarmOut\n'
    "NO.,Time,ms,degC,degC,A1234567890,A1234\n"
    + rows(
        lambda k, t, a, b: (
            f"{k + 1},2024/01/02 10:00:{k // 250:02},{4 * k % 1000},"
            f"{'+-'[int(a < 0)]}{abs(a):7.3f},{b:+.3f},LLLLLLLLLL,LLLL"
        )
    ),
    "LabVIEW": labview("\t", ".", "One"),
    "LabVIEW without times": labview("\t", ",", "No"),
    "LabVIEW with times for each": labview(",", ".", "Multi"),
    "LabVIEW saved again": '"Delta_X","0,004000","0,004000"\nX_Value,left,right\n'
    + rows(lambda k, t, a, b: f',"{a:.4f}","{b:.4f}"'.replace(".", ",")),
    "Rigol saved again": "X;CH1;CH2;Start;Increment\nSequence;Volt;Volt;-1.0e+00;4.0e-03\n"
    + rows(lambda k, t, a, b: f"{k};{a:.3e};{b:.3e}"),
    "LabVIEW in segments": labview("\t", ".", "One", segments=3),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "export.txt").write_text(content)
        return open_recording(tmp_path / "export.txt", ReadOptions(**options))

    return read


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_its_sensors_and_its_rate(read, name):
    recording = read(EXPORTS[name])
    np.testing.assert_array_equal(recording[:], VALUES)
    assert recording.rate == 250
    assert all("set aside" in warning for warning in recording.warnings)


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("OpenSignals", ("A1", "A2")),
        ("Rigol", ("CH1", "CH2")),
        ("Graphtec", ("CH1", "CH2")),
        ("Campbell", ("u", "v")),
        ("LabVIEW without times", ("left", "right")),
    ],
)
def test_an_export_gives_its_names(read, name, names):
    assert read(EXPORTS[name]).names == names


@pytest.mark.parametrize(
    ("setting", "rate"),
    [
        ("# fs=360", 360),
        ("Sampling frequency [kHz];44,1", 44100),
        ("Sample Rate: 2.5 MSa/s", 2.5e6),
        ("# Sample rate: 1,000 Hz", 1000),
        ("sampling_rate_hz;128", 128),
        ("Sample interval;20;ms", 50),
        ("Sample rate;10 ms", 100),
        ("Logging interval (min): 5", 1 / 300),
        ("Heart rate: 72", None),
        ("Rate: 72", None),
        ("Baud rate: 9600 Hz", None),
        ("Sample rate: 6 per hour", None),
        ("Sample interval;00:00:10", None),
        ("# Sample rate: 0 Hz", None),
        ("# fs = 100\n# fs = 200", None),
    ],
)
def test_only_a_setting_that_is_clearly_a_rate_gives_one(read, setting, rate):
    recording = read(f"{setting}\na;b\n" + rows(lambda k, t, a, b: f"{a:.4f};{b:.4f}"))
    assert recording.rate == (rate and pytest.approx(rate, rel=1e-6)) and recording.names == ("a", "b")


def stamped(seconds):
    return "time,a,b\n" + rows(lambda k, t, a, b: f"{seconds[k]:.4f},{a},{b}")


@pytest.mark.parametrize("seed", range(12))
def test_stamps_in_bursts_give_the_stated_rate_or_else_their_mean(read, seed):
    rng, k = np.random.default_rng(seed), np.arange(COUNT)
    size, spacing = rng.choice([2, 3, 8, 25]), rng.choice([0, 1e-4, 3e-4])
    arrivals = (k // size * size + size * rng.uniform(0, 0.3, COUNT)[k // size]) / 250 + k % size * spacing
    arrivals[400 // size * size :] += 30 * (seed % 2)  # a pause
    assert read(stamped(arrivals)).rate == pytest.approx(250, rel=0.02)
    assert read("# Sample rate = 251 Hz\n" + stamped(arrivals)).rate == 251


def test_long_even_stretches_are_trials_unless_a_stated_rate_says_otherwise(read):
    k = np.arange(COUNT)
    trials = read(stamped(k / 250 + k // 66))
    assert trials.rate == 250 and "unevenly 9 time(s)" in trials.warnings[0]
    assert read("# fs = 250\n" + stamped(k // 66 * 66 / 250 + k % 66 * 1e-4)).rate == 250


def test_even_stamps_win_over_a_stated_rate(read):
    k = np.arange(COUNT)
    thinned = read("# Sample rate = 1 kHz\n" + stamped(k / 250))
    assert thinned.rate == 250 and "state 1000 Hz" in thinned.warnings[0]
    assert read("Delta_X,0.003906\n" + stamped(k / 256)).rate == 256
    lossy = read(stamped(np.cumsum(1 + (np.random.default_rng(0).random(COUNT) < 0.2)) / 250))
    assert lossy.rate == 250 and "unevenly" in lossy.warnings[0]


@pytest.mark.parametrize("name", ["x", "Packet Counter"])
@pytest.mark.parametrize(("first", "period"), [(0, 4), (1, 16), (0, 201), (-128, 256), (0, 512)])
def test_a_counter_that_wraps_is_no_sensor_and_tells_of_lost_rows(read, name, first, period):
    def table(lost):
        return f"a,{name},b\n" + rows(lambda k, t, a, b: f"{a},{first + (k + lost * (k > 305)) % period},{b}")

    assert read(table(0)).warnings == (f"column {name!r} was set aside as a counter",)
    np.testing.assert_array_equal(read(table(1))[:], VALUES)
    assert "skips 1 time(s)" in read(table(1)).warnings[0]
    assert read(table(0), channels=f"2,{name}").names == ("b", name)
    assert read(table(0), channels="all").names == ("a", name, "b")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sawtooth", lambda k: k % 50 / 50),
        ("coarse sawtooth", lambda k: k % 50 * 20),
        ("triangle", lambda k: abs(k % 100 - 50)),
        ("square", lambda k: k // 25 % 2 * 2 - 1),
        ("dead", lambda k: 0),
        ("DI", lambda k: k * k % 89),
        ("O1", lambda k: k * k % 97),
        ("status", lambda k: np.sin(k).round(4)),
    ],
)
def test_sensors_that_resemble_counters_or_pins_are_kept(read, name, value):
    recording = read(f"{name},a,b\n" + rows(lambda k, t, a, b: f"{value(k)},{a},{b}"))
    assert (recording.names, recording.warnings) == ((name, "a", "b"), ())


def test_a_sensor_that_stops_early_is_not_taken_for_settings(read):
    recording = read(
        "note,c,a,b\n" + rows(lambda k, t, a, b: f"{'start' * (k == 0)},{b if k < 30 else ''},{a},{b}")
    )
    assert recording.names == ("c", "a", "b") and len(recording) == COUNT
