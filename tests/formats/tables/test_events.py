import csv

from hypothesis import example, given
from hypothesis import strategies as st

from opmd.core.events import Event
from opmd.formats.tables.events import append_events, read_events


@given(st.lists(st.text(st.characters() | st.sampled_from("\\\t\n\"'=,; U0")), min_size=1))
@example(["=1+1", "a\tb\nc", '"open', "n/a", "", " padded ", "\\n", "-3", "@x", "\u2028"])
def test_a_marker_stays_one_inert_cell_and_comes_back_whole(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("events") / "events.tsv"
    events = [Event(n, "marker", {"text": text}) for n, text in enumerate(texts)]
    append_events(path, events, 1000.0)
    assert read_events(path) == events
    header, *rows = csv.reader(path.read_text("utf-8").splitlines(), delimiter="\t")
    assert [len(row) for row in rows] == [len(header)] * len(texts)
    assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row)


def test_every_field_survives_and_onsets_count_from_the_first_sample(tmp_path):
    events = [
        Event(1500, "trigger", {"channel": "DI", "code": 5, "id": 3}),
        Event(2000, "gap", {"samples": 250, "reason": "overrun"}),
        Event(2500, "model", {"removing": [{"peak_hz": 49.5, "sensor": None}], "late": False}),
    ]
    for event in events:
        append_events(tmp_path / "events.tsv", [event], 1000.0, first=1000)
    assert read_events(tmp_path / "events.tsv") == events
    assert "\n1.000000\t0.250000\t2000\tgap" in (tmp_path / "events.tsv").read_text("utf-8")


def test_a_torn_line_costs_only_itself(tmp_path, caplog):
    path = tmp_path / "events.tsv"
    events = [Event(n, "marker", {"text": "go"}) for n in range(3)]
    append_events(path, events[:2], 1000.0)
    path.write_bytes(path.read_bytes()[:-6])
    append_events(path, events[2:], 1000.0)
    assert read_events(path) == [events[0], events[2]]
    assert "line 3" in caplog.text


def test_a_bids_table_gives_markers(tmp_path):
    (tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n0.5\t2\tface\n", "utf-8")
    expected = Event(600, "marker", {"text": "face", "duration_s": 2})
    assert read_events(tmp_path / "events.tsv", 1000.0, 100) == [expected]


def test_a_bids_table_from_a_spreadsheet_keeps_every_event(tmp_path):
    rows = ["onset\tvalue\tnote", '0,5\t1.0\t"two\nlines"', '０．７５\t2\t"open', "1.25\t1,5\tn/a"]
    (tmp_path / "events.tsv").write_text("\n".join(rows), "utf-8")
    events = read_events(tmp_path / "events.tsv", 1000.0)
    assert [(e.sample, e.fields["text"]) for e in events] == [(500, "1"), (750, "2"), (1250, "1,5")]
    assert events[0].fields["columns"]["note"] == "two lines"
