import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from opmd.core.errors import ConfigError, OpmdError
from opmd.formats.tables.text import read_text
from support.files import load

VALUES = np.random.default_rng(0).normal(size=(2, 40)).round(4) * 100
CLEAN = "time,x,Ø2\n" + "".join(f"{n / 500},{x:.2f},{y:.2f}\n" for n, (x, y) in enumerate(VALUES.T))
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Bench run, day 2\n2024\nSubject,7\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "other case": CLEAN.replace("time", "TIME"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "blanks as separator": CLEAN.replace(",", "   "),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "repeated header": CLEAN.replace("\n0.02,", f"\n{HEADER}\n0.02,"),
    "row of units": f"{HEADER}\ns,pT,pT\n{BODY}",
    "row of dashes for units": f"{HEADER}\n-,-,-\n{BODY}",
    "column of remarks": CLEAN.replace("\n", ",checked\n"),
    "index column": f",{HEADER}\n" + "".join(f"7,{row}\n" for row in BODY.splitlines()),
    "missing time stamp": CLEAN.replace("\n0.02,", "\n,"),
    "typographic minus": CLEAN.replace("-", "−"),
    "no last newline": CLEAN.rstrip(),
}


def saved(tmp_path, content):
    path = tmp_path / "bench.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, way):
    recording, data = load(saved(tmp_path, SAVED[way]), unit="pT")
    assert (recording.layout.names, recording.rate) == (("x", "Ø2"), 500)
    assert_allclose(data, VALUES * 1e-12, rtol=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of numbers"),
        (BODY, "line 1: numbers come before any header"),
        (CLEAN + "0.08,1.5", "line 42: 2 values.*cut short"),
        (CLEAN + "0.08,1,5,2,5\n", "line 42: 5 values.*decimal marks"),
        (CLEAN + "0.08,1.5,oops\n", "line 42: 'oops' in column 'Ø2' is not a number"),
        (f"{HEADER}\noops,1.5,2.5\n{BODY}", "line 2: 'oops'"),
        (EUROPEAN + "0,08;1.5;2,5\n", "line 42: '1.5'.*another decimal mark"),
        ("time\tx\n1\t1,234\n2\t5,678\n", "line 2: the comma in '1,234' may mark"),
        (CLEAN.replace("Ø2", "x"), "More than one channel is called x"),
        (b"\0\1\2\3" * 99 + b"\7\0\0\5", "not a text file"),
    ],
    ids=lambda value: repr(value[-20:]),
)
def test_what_is_ambiguous_or_damaged_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(OpmdError, match=message):
        load(saved(tmp_path, content), unit="pT")


def test_names_that_look_the_same_are_the_same(tmp_path):
    recording, _ = load(saved(tmp_path, "Su\u0308d\xa01\n0.5\n"), unit="pT", rate=100)
    assert recording.layout.names == ("Süd 1",)


def test_a_missing_value_is_nan_and_is_reported(tmp_path, caplog):
    _, data = load(saved(tmp_path, CLEAN + "0.08,,2.5\n"), unit="T")
    assert_array_equal(data[:, -1], [np.nan, 2.5])
    assert "line 42: missing values" in caplog.text


def test_a_table_longer_than_one_chunk_is_read_whole(tmp_path):
    values = np.arange(30_000) / 4
    _, data = load(saved(tmp_path, "x\n" + "\n".join(map(str, values))), unit="T", rate=100)
    assert_array_equal(data[0], values)


def test_the_unit_is_never_guessed(tmp_path):
    with pytest.raises(ConfigError, match="--unit"):
        load(saved(tmp_path, CLEAN))


def test_a_unit_in_the_header_is_used_unless_the_user_gives_another(tmp_path):
    path = saved(tmp_path, "Time (ms),x (nT)\n0,1\n2,2\n4,3\n")
    recording, data = load(path)
    assert (recording.rate, data[0, 0]) == (500, 1e-9)
    assert load(path, unit="fT")[1][0, 0] == 1e-15


def test_volts_become_tesla_through_the_gain(tmp_path):
    path = saved(tmp_path, "x\n2.7\n5.4\n")
    assert_allclose(load(path, rate=100, unit="V")[1], [[1e-9, 2e-9]])
    assert_allclose(load(path, rate=100, unit="V", volts_per_nt=0.9)[1], [[3e-9, 6e-9]])


def test_without_a_time_column_the_rate_must_be_given(tmp_path):
    with pytest.raises(ConfigError, match="--rate"):
        load(saved(tmp_path, "x,y\n1,2\n3,4\n"), unit="pT")


def test_milliseconds_that_pass_for_seconds_get_a_warning(tmp_path, caplog):
    assert load(saved(tmp_path, "time (ms),x\n0,1\n2,3\n4,2\n"), unit="pT")[0].rate == 500
    assert not caplog.text
    assert load(saved(tmp_path, "time,x\n0,1\n2,3\n4,2\n"), unit="pT")[0].rate == 0.5
    assert "`time (ms)`" in caplog.text


def test_a_given_rate_wins_with_a_warning(tmp_path, caplog):
    assert load(saved(tmp_path, CLEAN), unit="pT", rate=1000)[0].rate == 1000
    assert "time column gives 500 Hz" in caplog.text


@pytest.mark.parametrize(
    "stamp", [lambda n: f"{n / 1200:.3f}", lambda n: f"{1.7e9 + n // 12 / 100:.6f}"]
)
def test_coarse_time_stamps_give_the_mean_rate(tmp_path, stamp):
    path = saved(tmp_path, "Epoch Time,x\n" + "".join(f"{stamp(n)},0.5\n" for n in range(6001)))
    recording, _ = load(path, unit="pT")
    assert (recording.rate, recording.events) == (1200, ())


def test_missing_rows_are_marked_and_do_not_bend_the_rate(tmp_path, caplog):
    lines = CLEAN.splitlines()
    recording, _ = load(saved(tmp_path, "\n".join(lines[:21] + lines[26:])), unit="pT")
    assert recording.rate == 500
    assert [(e.sample, e.fields["text"]) for e in recording.events] == [(20, "BAD_time_jump")]
    assert "by 0.01 s before sample 20" in caplog.text


def test_rows_out_of_order_give_no_rate(tmp_path):
    with pytest.raises(ConfigError, match="does not rise"):
        load(saved(tmp_path, "\n".join([HEADER, *BODY.splitlines()[::-1]])), unit="pT")


def test_references_are_exactly_those_named(tmp_path):
    path = saved(tmp_path, CLEAN)
    recording, _ = load(path, unit="pT", references="Ø2")
    assert [channel.kind for channel in recording.layout.channels] == ["primary", "reference"]
    with pytest.raises(ConfigError, match="Did you mean 'x'"):
        load(path, unit="pT", references="X")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_reads_the_same_in_any_encoding(tmp_path, encoding):
    assert read_text(saved(tmp_path, 'name = "Zoë"\r\n'.encode(encoding))) == 'name = "Zoë"\n'
