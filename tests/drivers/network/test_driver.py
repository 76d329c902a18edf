"""The way of connecting, timing out and reconnecting, with a peer that follows a script."""

import queue
import time
from contextlib import closing, contextmanager, suppress

import numpy as np
import pytest

from opmd.core.errors import OpmdError
from opmd.core.layout import Channel, Layout
from opmd.core.wall_clock import wall_ns
from opmd.drivers.base import SourceInfo
from opmd.drivers.network.driver import NetworkDriver
from opmd.drivers.network.peer import Chunk, Peer, PeerLost, marker
from opmd.drivers.network.settings import PeerSettings
from support.peers import Reading

LAYOUT = Layout((Channel("A"), Channel("B")))
TEN = np.ones((2, 10), np.float32)


class ScriptedPeer(Peer):
    title = "The peer"

    def __init__(self):
        self.source, self.refusals, self.script = SourceInfo(LAYOUT, 1000.0), 0, queue.Queue()

    def connect(self):
        if self.refusals:
            self.refusals -= 1
            raise PeerLost("The peer is off.")
        return self.source

    def receive(self):
        with suppress(queue.Empty):
            if isinstance(item := self.script.get(timeout=0.02), Exception):
                raise item
            yield item

    def disconnect(self):
        pass


@contextmanager
def following(peer, *script, **settings):
    for item in script:
        peer.script.put(item)
    with closing(NetworkDriver(peer, PeerSettings(**settings), 0.0)) as driver:
        yield Reading(driver)


def test_a_peer_may_start_a_moment_late_but_an_absent_one_is_an_error():
    peer = ScriptedPeer()
    peer.refusals = 2
    with following(peer, Chunk(TEN, lost=None)) as got:
        assert got.take(10).blocks[0].first == 0
    peer.refusals = 1000
    with pytest.raises(OpmdError, match="is off") as caught, following(peer, timeout_s=0.1):
        pass
    assert caught.value.exit_status == 1


def test_an_outage_is_told_once_and_the_peers_count_gives_its_length(caplog):
    lost = PeerLost("The line broke.")
    with following(ScriptedPeer(), Chunk(TEN), lost, lost, lost, Chunk(TEN, lost=25)) as got:
        assert got.take(20).gaps == [(10, 25)]
    assert [(e.sample, e.fields["state"]) for e in got.events] == [(10, "lost"), (35, "connected")]
    assert caplog.text.count("The line broke. Trying again.") == 1


@pytest.mark.parametrize("lost", [None, 0, 10**9], ids=["restarted", "paused", "absurd"])
def test_time_gives_the_length_of_a_gap_where_the_count_cannot(lost):
    peer, began = ScriptedPeer(), time.monotonic()
    with following(peer, Chunk(TEN), timeout_s=0.2) as got:
        assert got.until_lost()["reason"] == "stall"
        time.sleep(0.1)
        peer.script.put(Chunk(TEN, lost))
        ((first, length),) = got.take(20).gaps
    assert first == 10 and 290 <= length <= 1000 * (time.monotonic() - began)


def test_a_backlog_that_covers_an_outage_leaves_no_gap_and_keeps_its_age():
    peer = ScriptedPeer()
    with following(peer, Chunk(TEN), timeout_s=0.2) as got:
        got.until_lost()
        peer.script.put(Chunk(TEN, backlog=60_000))
        assert got.take(20).gaps == []
    assert 60 <= (wall_ns() - got.blocks[-1].acquired) / 1e9 < 120


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (SourceInfo(LAYOUT, 500.0), "runs at 500 Hz instead of 1000 Hz"),
        (SourceInfo(Layout(LAYOUT.channels[:1]), 1000.0), "has 1 channels instead of 2"),
        (SourceInfo(Layout(LAYOUT.channels[::-1]), 1000.0), r"other channels \(B, A\)"),
    ],
)
def test_a_peer_that_comes_back_changed_is_never_read(source, words):
    peer = ScriptedPeer()
    with following(peer, Chunk(TEN)) as got:
        peer.source = source
        peer.script.put(PeerLost("Gone."))
        peer.script.put(Chunk(TEN))
        with pytest.raises(OpmdError, match=words):
            got.take(20)
    assert len(got.blocks) == 1


def test_it_gives_up_if_told_to():
    peer = ScriptedPeer()
    with following(peer, Chunk(TEN), timeout_s=0.1, give_up_s=0.1) as got:
        peer.refusals = 1000
        with pytest.raises(OpmdError, match=r"Giving up .* is off"):
            got.take(20)


def test_markers_count_from_their_chunk_and_those_outside_the_run_are_reported(caplog):
    events = [marker(at, text) for at, text in ((-12, "late"), (-99, "old"), (10**8, "wild"))]
    with following(ScriptedPeer(), Chunk(TEN), Chunk(TEN, 5, events=events)) as got:
        assert got.take(20).markers == [(3, "late")]
    assert "'old' falls outside" in caplog.text and "'wild' falls outside" in caplog.text
