import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opmd.core import wire
from opmd.core.events import Event
from opmd.core.keys import READ_OPS
from opmd.daemon.server import requests
from support.runtime import bench

OPS = [*sorted(READ_OPS), "mark", "set_bad", "stop_recording", "sensors", "pose"]
FIELDS = sorted(
    {name for model in requests.Request.__subclasses__() for name in model.model_fields}
    | {"tag", "v", "action"}
)
scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.integers(-5, 3000)
    | st.floats()
    | st.text(max_size=8)
    | st.binary(max_size=4)
    | st.sampled_from(wire.STREAMS)
)
values = scalars | st.lists(scalars, max_size=2) | st.dictionaries(st.text(max_size=3), scalars)


@pytest.fixture(scope="module")
def live():
    """2000 samples, of which the last 1000 are held."""
    with bench("stages=filter", "history.seconds=2") as running:
        running.feed(2000, size=100)
        yield running


def assert_answered(frames):
    reply = wire.unpack(frames[0])
    assert reply["run"] and (reply["ok"] is True or reply["error"].endswith((".", "?")))
    assert "internal" not in reply.get("error", "")
    return reply


@given(st.lists(st.binary(max_size=40) | values.map(msgpack.packb), max_size=3))
def test_any_frames_get_an_answer(live, frames):
    assert_answered(live.controller.handle(frames, "operator"))


@settings(max_examples=150)
@given(st.data(), st.sampled_from(OPS), st.sampled_from(["operator", "read-only", None]))
def test_any_fields_get_an_answer_and_only_an_operator_changes_anything(live, data, op, role):
    model = getattr(requests, op.title().replace("_", ""), requests.InForce)
    own = st.fixed_dictionaries({}, optional=dict.fromkeys(model.model_fields, scalars))
    fields = data.draw(own | st.dictionaries(st.sampled_from(FIELDS), values, max_size=3))
    reply = assert_answered(live.controller.handle([wire.pack({**fields, "op": op})], role))
    assert not reply["ok"] or role == "operator" or (role and op in READ_OPS)


@given(st.integers(-10, 2100), st.integers(1, 1500), st.sampled_from(wire.STREAMS))
def test_a_fetch_gives_the_samples_or_the_range_that_is_held(live, first, samples, stream):
    reply = live.ask("fetch", stream=stream, first=first, samples=samples)
    assert (reply["start"], reply["stop"]) == (1000, 2000)
    assert reply["ok"] == (1000 <= first < 2000)
    if reply["ok"]:
        (whole,) = live.blocks(stream)
        block = wire.decode_block(reply, reply["payload"])
        np.testing.assert_array_equal(block.data, whole.data[:, first - 1000 :][:, :samples])


@pytest.mark.parametrize(
    ("op", "fields", "reason"),
    [
        ("stauts", {}, "Did you mean 'status'"),
        ("mark", {"text": "a", "smaple": 1}, "Did you mean 'sample'"),
        ("mark", {"text": "x" * 1001}, "at most 1000 characters"),
        ("mark", {"text": "x" * 70_000}, "limit is 65536"),
        ("mark", {"text": "a", "time": 1_700_000_000}, "Unix nanoseconds"),
        ("mark", {"text": "a", "time": 1_700_000_000.5}, "Unix nanoseconds"),
        ("mark", {"text": "a", "sample": 10**9}, "outside the run"),
        ("fetch", {"stream": "raw", "first": 1500, "samples": 10**9}, "at most"),
        ("set_bad", {"channel": "nothing"}, "no channel"),
        ("set_bad", {"channel": "TRIG"}, "never cleaned"),
        ("calibrate", {"seconds": 1e9}, "less than or equal to 600"),
        ("calibrate", {"settings": {"calibration": "room.npz"}}, "no stage 'calibration'"),
        ("calibrate", {"settings": {"fsssc": {"gama": 1}}}, "fsssc.gamma"),
        ("calibration", {}, "No calibration"),
        ("sensors", {"action": "zero"}, "no sensors"),
    ],
)
def test_a_refusal_gives_its_reason(live, op, fields, reason):
    assert reason in live.ask(op, **fields)["error"]


def test_a_read_only_client_cannot_calibrate(live):
    assert "read-only" in live.ask("calibrate", role="read-only", seconds=20)["error"]
    assert live.ask("status")["calibrating"] is None


def test_a_marker_goes_to_the_present_a_sample_or_a_time(live):
    time = live.ask("fetch", stream="raw", first=1234, samples=1)["time"]
    since = live.ask("status")["events"]
    for fields in ({}, {"sample": 7}, {"time": time}):
        assert live.ask("mark", text="a\t=1+1\n", tag=5, **fields)["tag"] == 5
    events = live.ask("events", since=since)["events"]
    assert [(e["id"] - since, e["sample"]) for e in events] == [(0, 2000), (1, 7), (2, 1234)]
    assert {event["text"] for event in events} == {"a\t=1+1\n"}


def test_events_come_in_pages_and_by_sample(live):
    since = live.ask("status")["events"]
    for sample in range(1100):
        live.ask("mark", text="many", sample=sample)
    page = live.ask("events", since=since)
    rest = live.ask("events", since=page["next"])
    assert (page["more"], rest["more"], rest["next"]) == (True, False, since + 1100)
    assert [event["sample"] for event in page["events"] + rest["events"]] == list(range(1100))
    assert len(live.ask("events", since=since, first=10, samples=5)["events"]) == 5


def test_a_recorder_shows_in_the_status_and_hears_the_request_to_stop(live):
    assert not live.ask("recording", name="desk", free_s=120.0)["stop"]
    assert "The disk of desk is full in 2 min." in live.ask("status")["warnings"]
    assert live.ask("stop_recording", name="desk")["recorders"] == ["desk"]
    assert live.ask("recording", name="desk", done=True)["stop"]
    assert "desk" not in [recorder["name"] for recorder in live.ask("status")["recorders"]]


def test_a_recorder_that_falls_silent_is_an_alarm_until_another_starts(live, monkeypatch):
    live.ask("recording", name="finished")
    live.ask("recording", name="killed")
    live.ask("recording", name="finished", done=True)
    monkeypatch.setattr("opmd.daemon.server.heartbeats._TIMEOUT_S", 0)
    status = live.ask("status")
    assert (status["recorders"], status["missing_recorders"]) == ([], ["killed"])
    assert any("recorder killed fell silent" in warning for warning in status["warnings"])
    monkeypatch.undo()
    live.ask("recording", name="next")
    assert live.ask("status")["missing_recorders"] == []


def test_describe_gives_each_change_of_gain():
    with bench("stages=filter") as live:
        change = {"channel": live.runtime.spec.layout.names[0], "limit": 5e-9}
        live.driver.deliver(50, [Event(20, "channel", change | {"bad": True, "reason": "sensor"})])
        live.feed(50)
        assert live.ask("describe")["limit_changes"] == [change | {"sample": 20}]


def test_a_recorders_text_stays_on_its_line_in_the_warnings(live):
    text = "x\nError: forged\x1b[2J\u202e"
    live.ask("recording", role="read-only", name=text, problem=text, free_s=1.0)
    warnings = live.ask("status")["warnings"]
    live.ask("recording", role="read-only", name=text, done=True)
    assert sum("forged" in warning for warning in warnings) == 2
    assert all(warning.isprintable() for warning in warnings)
