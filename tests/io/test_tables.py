import csv
import itertools

import numpy as np
import pytest

from ppl_bss._errors import InputError
from ppl_bss.io import ReadOptions, open_recording, write_table

VALUES = np.random.default_rng(0).normal(size=(40, 3)).round(4)
TIMES = [f"{k / 250:.3f}" for k in range(40)]
ROWS = [[f"{value:.4f}" for value in row] for row in VALUES]


def text(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def with_column(name, cells, at=0):
    rows = zip([name, *cells], [["a", "b", "c"], *ROWS], strict=True)
    return [[*row[:at], cell, *row[at:]] for cell, row in rows]


TIMED = with_column("time", TIMES)


@pytest.fixture
def read(tmp_path):
    def read(content, written_as="utf-8", **options):
        (tmp_path / "t.csv").write_bytes(content.encode(written_as))
        return open_recording(tmp_path / "t.csv", ReadOptions(**options))

    return read


def test_every_combination_of_forms_gives_the_clean_values(read):
    generator = np.random.default_rng(1)
    tops = [
        "",
        "Messung à Zürich, second run of day 7\n\n",
        "# made 2024-01-02, gain 2.5\n",
        "Rate=250\nGain=2\n",
    ]
    forms = itertools.product([",", ";", "\t", " ", "   ", ", ", "|"], ".,", [0, 1], [0, 1], [0, 1], tops)
    for delimiter, decimal, header, timed, labelled, top in forms:
        if decimal in delimiter:
            continue
        rows = [[cell.replace(".", decimal) for cell in row[1 - timed :]] for row in TIMED]
        rows = [row + ["état" if k else "note"] * labelled for k, row in enumerate(rows)][1 - header :]
        content = top + text(rows[:9], delimiter) + "\n# paused\n" + text(rows[9:], delimiter)
        content = content.replace("\n", generator.choice(["\n", "\r\n", "\r"]))
        encoding = generator.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
        recording = read(content, encoding)
        np.testing.assert_array_equal(recording[:], VALUES, err_msg=f"{encoding} {content[:200]!r}")
        assert recording.rate == (250 if timed else None)
        assert recording.names == (("a", "b", "c") if header else ("1", "2", "3")), content[:200]


@pytest.mark.parametrize(
    ("name", "cells", "rate"),
    [
        ("Time (ms)", [str(4 * k) for k in range(40)], 250),
        ("Time [samples]", [str(k) for k in range(40)], None),
        ("t_us", [str(4000 * k) for k in range(40)], 250),
        ("Time [s]", [f"{k / 360:.5f}" for k in range(40)], 360),
        ("seconds", [f"{k / 44100:.6f}" for k in range(40)], 44100),
        ("timestamp", [str(1_700_000_000_000 + 4 * k) for k in range(40)], 250),
        ("timestamp", [f"{1_700_000_000 + k / 250:.3f}" for k in range(40)], 250),
        ("when", [f"2024-01-02T03:04:{k / 250:06.3f}" for k in range(40)], 250),
        ("when", [f"01/02/2024 03:04:{k / 250:06.3f}" for k in range(40)], 250),
        ("clock", [f"0:{k / 250:06.3f}" for k in range(40)], 250),
        ("clock", [f"{(23 + k // 2) % 24}:{k % 2 * 30:02}:00" for k in range(40)], 0.0005555556),
        ("datetime", [f"{45365.5 + k / 86400:.10f}" for k in range(40)], 1),
        ("time", [f"{45365.5 + k / 250:.3f}" for k in range(40)], 250),
        ("x", TIMES, 250),
        ("time", [str(k) for k in range(40)], 1),
        ("", [str(k) for k in range(40)], None),
        ("sample", [str(100 + 2 * k) for k in range(40)], None),
    ],
)
@pytest.mark.parametrize("at", [0, 3])
def test_a_time_or_index_column_gives_the_rate_and_is_no_sensor(read, name, cells, rate, at):
    recording = read(text(with_column(name, cells, at)))
    np.testing.assert_array_equal(recording[:], VALUES)
    assert recording.rate == (rate and pytest.approx(rate, rel=1e-6))
    assert list(recording.time.cells()) == cells
    assert recording.warnings == ()


@pytest.mark.parametrize(
    ("spellings", "seconds"),
    [
        (["S", "Secs", "seconds of day", "s since 0 h"], 1),
        (["mS", "mSec", "msecs", "milliSeconds", "milli-seconds", "ms of the day"], 1e-3),
        (["uS", "µS", "uSec", "Micro Seconds"], 1e-6),
        (["nS", "nsec"], 1e-9),
        (["ps"], 1e-12),
        (["mins", "minute of day"], 60),
        (["hrs"], 3600),
    ],
)
def test_a_unit_of_time_is_understood_however_it_is_spelt(read, spellings, seconds):
    for unit in spellings:
        header, *rows = with_column("Time", [str(4 * k) for k in range(40)])
        names = [f"Time ({unit})", f"t [{unit}]", f"time_{unit}", f"Time of day, {unit}"]
        tops = [[[name, *header[1:]]] for name in names] + [[header, [unit, "V", "V", "V"]]]
        for top in tops:
            assert read(text(top + rows, ";")).rate == pytest.approx(0.25 / seconds, rel=1e-6), top


@pytest.mark.parametrize(
    "content",
    [
        "# a,b,c\n" + text(ROWS),
        "Time (s) Mic 1 Mic 2 Mic 3\n" + text(TIMED[1:], " "),
        "0,1,2\n" + text(ROWS),
        ",0,1,2\n" + text([str(k), *row] for k, row in enumerate(ROWS)),
        "time,1,2,3\n" + text(TIMED[1:]),
        '"a" "b" "c"\n' + text(([f'"{k + 1}"', *row] for k, row in enumerate(ROWS)), " "),
        text([TIMED[0], ["s", "mV", "mV", "mV"], *TIMED[1:]]),
        "Rate,250,,\nGain,2,,\n,,,\n" + text(TIMED) + ",,,\n",
        text([*row, ""] for row in TIMED),
        text([str(k) if k else "index", *row] for k, row in enumerate(TIMED)),
        text(with_column("label", ["0", "1"] * 20, 3)),
        text(with_column("note", ['"one, two\nthree"', "run 1 2; 3"] * 20, 1)),
        text([*row, "note" if k == 0 else "blink"] if k % 9 == 0 else row for k, row in enumerate(TIMED)),
        text(TIMED).replace("-", "−"),
        text(ROWS, "\t").replace("\t0", "\t\t0"),
        text(zip(*ROWS, strict=True)),
        text(zip(*TIMED, strict=True)),
        text(TIMED[:20] + TIMED[:1] + TIMED[20:]),
    ],
    ids=lambda content: content[:24],
)
def test_what_other_programs_write(read, content):
    np.testing.assert_array_equal(read(content)[:], VALUES)


@pytest.mark.parametrize("marker", ["", "NaN", "NA", "#N/A", "#DIV/0!", "null", "-"])
@pytest.mark.parametrize("header", [0, 1])
def test_empty_cells_are_missing_samples(read, marker, header):
    rows, expected = [list(row) for row in ROWS], VALUES.copy()
    for row, column in [(0, 0), (1, 2), (17, 1), (39, 2)]:
        rows[row][column], expected[row, column] = marker, np.nan
    np.testing.assert_array_equal(read("a,b,c\n" * header + text(rows))[:], expected)


def test_the_form_is_judged_on_the_whole_file_and_not_its_start(read):
    recording = read("0;0;\n" * 3000 + text(ROWS, ";").replace(".", ","))
    np.testing.assert_array_equal(recording[3000:], VALUES)


def test_one_column_with_decimal_commas_is_not_two_sensors(read):
    np.testing.assert_array_equal(read(text([row[0]] for row in ROWS).replace(".", ","))[:], VALUES[:, :1])
    integers = (1000 * VALUES[:, :2] + 5000).astype(int)
    np.testing.assert_array_equal(read(text(integers.astype(str)))[:], integers)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a;b\n1,234;2,500\n7,125;1,750\n", "line 2: '1,234'.*--decimal"),
        (text(ROWS).replace(".", ","), "both the delimiter and the decimal mark"),
        (text([*ROWS[:7], ["1", "oops", "3"], *ROWS[7:]]), "line 8, column '2': 'oops'"),
        (text([["1", "oops", "3"], *ROWS]), "line 1, column '2': 'oops'"),
        (text([*ROWS[:7], ["1", "2"], *ROWS[7:]]), "line 8 has 2 cell"),
        (text([["a", "b", "c"], ["1", "2"], *ROWS]), "line 2 has 2 cell"),
        (text([*ROWS[:7], ["1", "2", "3", "4"], *ROWS[7:]]), "line 8 has 4 cell"),
        (text([*row, '"' if k in (5, 30) else "x"] for k, row in enumerate(ROWS)), "line 6: a quotation"),
        (text(TIMED[:1] + TIMED[:0:-1]), "oldest first"),
        ("a,b,c\n", "no rows of numbers"),
        (text([time] for time in TIMES), "no sensor column"),
    ],
    ids=range(11),
)
def test_ambiguous_or_broken_tables_are_refused_with_the_cause(read, content, cause):
    with pytest.raises(InputError, match=rf"t\.csv: .*{cause}"):
        read(content)


@pytest.mark.parametrize("delimiter", ["\t", " ", ";", "|"])
@pytest.mark.parametrize(("group", "decimal"), [".,", ",."])
def test_grouped_whole_numbers_are_never_taken_for_fractions(read, delimiter, group, decimal):
    counts = (1500 * VALUES).astype(int)
    content = text(([f"{count:,}".replace(",", group) for count in row] for row in counts), delimiter)
    with pytest.raises(InputError, match="thousands separator"):
        read(content)
    np.testing.assert_array_equal(read(content, decimal=decimal)[:], counts)


def test_three_decimals_beside_a_column_of_whole_numbers_are_fractions(read):
    values = (VALUES + 10).round(3)
    content = text([str(k), *(f"{value:.3f}" for value in row)] for k, row in enumerate(values))
    np.testing.assert_array_equal(read(content)[:], values)


@pytest.mark.parametrize("name", ["time", "timestamp", "t"])
@pytest.mark.parametrize("period", [0.1, 1, 60, 900, 3600])
def test_times_that_may_count_days_get_a_warning_with_the_other_rate(read, name, period):
    days = [f"{45365.25 + k * period / 86400:.10f}" for k in range(40)]
    (warning,) = read(text(with_column(name, days))).warnings
    assert float(warning.split("--rate")[1]) == pytest.approx(1 / period, rel=1e-5)


def test_options_settle_what_is_ambiguous(read):
    content = "a;b\n1,234;2,500\n7,125;1,750\n"
    assert read(content, decimal=",")[:1].tolist() == [[1.234, 2.5]]
    assert read(content, decimal=".")[:1].tolist() == [[1234, 2500]]
    assert read(text(TIMED), time_column="none").shape == (40, 4)
    assert read("а,б,в\n" + text(ROWS), "cp1251", encoding="cp1251").names == ("а", "б", "в")
    assert read(text([*ROWS, ["1", "oops", "3"]]), channels="1,3").shape == (41, 2)
    assert read("1,2,3\n" + text(ROWS), skip_lines=1).shape == (40, 3)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (text(TIMED[:10] + TIMED[15:]), "steps unevenly 1 time"),
        (text([*TIMED, ["Total", "1", "2", "3"]]), "line 42 is labelled as a total"),
        (text(with_column("date", [f"01/02/{1950 + k}" for k in range(40)])), "gives no rate"),
        (text(TIMED) + "0.160,1.5", "line 42, is incomplete"),
        (text(with_column("note", ["x"] * 40)), "'note' holds text"),
        (text([*TIMED[:5], [""] * 4, *TIMED[5:]]), "line 6 has only empty cells"),
    ],
    ids=range(6),
)
def test_what_is_set_aside_is_reported(read, content, warning):
    recording = read(content)
    assert warning in recording.warnings[0]
    assert recording.rate == (250 if content.startswith("time") else None)


def test_text_from_the_input_is_no_formula_in_the_output(read, tmp_path):
    cells = [f"=1+{k}" for k in range(39)] + ["-0.5"]
    recording = read(text(with_column("@SUM(A1)", cells)), time_column="1", start=37)
    write_table(tmp_path / "out.csv", ["x"], [np.array([[-1.0], [2.0]]), np.array([[3.0]])], recording.time)
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert rows == [["'@SUM(A1)", "x"], ["'=1+37", "-1"], ["'=1+38", "2"], ["-0.5", "3"]]


@pytest.mark.parametrize("block", [VALUES, VALUES[:, :1], VALUES[0, :2]])
def test_values_are_not_written_under_the_wrong_headings(tmp_path, block):
    with pytest.raises(ValueError, match="2 columns"):
        write_table(tmp_path / "out.csv", ["a", "b"], [VALUES[:, :2], block])
    assert not list(tmp_path.iterdir())


def test_a_clock_of_twelve_hours_runs_on_past_noon_and_midnight(read):
    cells = [f"01/02/24 {(k + 10) % 12 + 1}:00:00 {'AP'[(k + 11) // 12 % 2]}M" for k in range(40)]
    recording = read(text(with_column("when", cells)))
    assert recording.rate == pytest.approx(1 / 3600) and recording.warnings == ()
