import pytest

from opmd.core.keys import Speaker
from opmd.daemon.server import heartbeats
from opmd.daemon.server.requests import Heartbeat, StopRecording

OPERATOR, READER = Speaker("operator", ("o",)), Speaker("read-only", ("r",))


def through_relay(client):
    return Speaker("operator", ("relay",)).through([client.envelope_frame()])


@pytest.mark.parametrize(
    ("owner", "other"),
    [
        (OPERATOR, READER),
        (READER, Speaker("read-only", ("s",))),
        (through_relay(OPERATOR), through_relay(READER)),
        (through_relay(READER), through_relay(Speaker("read-only", ("s",)))),
        (OPERATOR, READER.through([OPERATOR.envelope_frame()])),
    ],
)
def test_another_key_neither_undoes_a_stop_nor_clears_an_alarm(owner, other, monkeypatch):
    recorders = heartbeats.Heartbeats()

    def meddle():
        for fields in ({"name": "main"}, {"name": "new"}):
            for done in (False, True):
                recorders.heartbeat(Heartbeat(**fields, done=done), other)

    recorders.heartbeat(Heartbeat(name="main"), owner)
    recorders.stop(StopRecording(name="main"))
    meddle()
    assert recorders.heartbeat(Heartbeat(name="main"), owner)["stop"]
    monkeypatch.setattr(heartbeats, "_TIMEOUT_S", 0)
    meddle()
    assert recorders.missing() == ["main"]
    recorders.heartbeat(Heartbeat(name="main", done=True), owner)
    assert recorders.missing() == []


def test_a_recorder_that_does_not_come_back_after_a_crash_is_missed(monkeypatch):
    before = heartbeats.Heartbeats()
    before.heartbeat(Heartbeat(name="main"), READER)
    assert heartbeats.Heartbeats(before.known()).missing() == []
    monkeypatch.setattr(heartbeats, "_RETURN_S", -10)
    assert heartbeats.Heartbeats(before.known()).missing() == ["main"]
