"""What a subscriber does about each way of losing a message."""

import subprocess
import sys
from itertools import islice

import numpy as np
import pytest

from opmd.clients import Control, DaemonTimeout, Refused, Subscriber
from opmd.core.errors import ConfigError, OpmdError
from support.scripted_daemon import ScriptedDaemon, samples, time_of


@pytest.fixture
def peer():
    with ScriptedDaemon() as daemon:
        yield daemon


@pytest.fixture
def subscriber(peer):
    with Subscriber("clean", peer.address) as subscriber:
        peer.await_subscribers()
        yield subscriber


def read_to(subscriber, stop):
    blocks = [subscriber.read(30)]
    while blocks[-1].stop < stop:
        blocks.append(subscriber.read(30))
    for block in blocks:
        np.testing.assert_array_equal(block.data, samples(block.first, block.stop))
        assert block.time == time_of(block.first)
    return blocks


def indices(blocks):
    return [n for block in blocks for n in range(block.first, block.stop)]


def events(blocks, kind):
    return [event for block in blocks for event in block.events if event.kind == kind]


def gaps(blocks):
    return [(event.sample, event.fields["samples"]) for event in events(blocks, "gap")]


def test_dropped_and_repeated_messages_give_every_sample_once(peer, subscriber):
    peer.send(0, 10)
    peer.send(10, 350, drop=True)
    peer.send(350, 360)
    peer.send(350, 360)
    peer.send(355, 370)
    blocks = read_to(subscriber, 370)
    assert indices(blocks) == list(range(370))
    assert not gaps(blocks)
    assert all(block.data.flags.writeable for block in blocks)


def test_a_tail_that_was_dropped_before_a_pause_is_fetched(peer, subscriber):
    peer.send(0, 10)
    peer.send(10, 30, drop=True)
    peer.beat()
    peer.beat()
    assert indices(read_to(subscriber, 30)) == list(range(30))


def test_what_left_the_history_is_an_explicit_gap(peer, subscriber):
    peer.send(0, 10)
    peer.send(10, 1490, drop=True)
    peer.send(1490, 1500)
    blocks = read_to(subscriber, 1500)
    assert gaps(blocks) == [(10, 490)]
    assert indices(blocks) == [*range(10), *range(500, 1500)]


def test_the_daemons_own_gap_comes_once_with_its_reason(peer, subscriber):
    peer.send(0, 10)
    peer.event(10, "gap", drop=True, samples=290, reason="unplugged")
    peer.event(10, "gap", samples=5, reason="not ours", stream="fast")
    peer.send(300, 310, drop=True)
    peer.send(310, 320)
    blocks = read_to(subscriber, 320)
    assert [event.fields["reason"] for event in events(blocks, "gap")] == ["unplugged"]
    assert indices(blocks) == [*range(10), *range(300, 320)]


def test_missed_events_are_fetched_and_come_with_their_samples(peer, subscriber):
    for sample in range(5, 65, 10):
        peer.event(sample, "marker", drop=sample != 45, text="x")
    peer.beat()
    for first in range(0, 60, 10):
        peer.send(first, first + 10)
    blocks = read_to(subscriber, 60)
    assert [[e.sample for e in block.events] for block in blocks] == [[n] for n in range(5, 65, 10)]


def test_events_that_left_the_history_are_reported(peer, subscriber):
    for sample in range(3):
        peer.event(sample, "marker", drop=True, text="x")
    peer.oldest_event = 2
    peer.beat()
    peer.send(0, 10)
    assert events(read_to(subscriber, 10), "gap")[0].fields["events"] == 2


def test_joining_takes_the_events_that_ran_ahead_of_the_stream(peer):
    peer.send(0, 10)
    peer.event(5, "marker", text="past")
    peer.event(15, "marker", text="ahead")
    with Subscriber("clean", peer.address) as subscriber:
        peer.await_subscribers()
        peer.send(10, 20)
        assert [event.sample for event in subscriber.read(30).events] == [15]


def test_a_restart_is_reported_and_the_new_run_comes_from_its_start(peer, subscriber):
    peer.send(0, 10)
    read_to(subscriber, 10)
    peer.restart()
    peer.send(0, 50, drop=True)
    peer.send(50, 60)
    blocks = read_to(subscriber, 60)
    assert subscriber.run == "run2"
    assert blocks[0].events[0].fields["state"] == "new-run"
    assert indices(blocks) == list(range(60))


def test_a_hole_in_an_old_run_is_never_filled_from_a_new_one(peer, subscriber):
    peer.send(0, 10)
    peer.send(10, 20, drop=True)
    peer.send(20, 30)
    peer.restart()
    peer.send(0, 40)
    assert gaps(read_to(subscriber, 30)) == [(10, 10)]
    assert subscriber.run == "run1"


def test_newest_skips_the_queue_and_fetches_nothing(peer):
    with Subscriber("fast", peer.address, newest=True) as subscriber:
        peer.await_subscribers()
        for first in range(400):
            peer.send(first, first + 1)
        peer.send(400, 500, drop=True)
        peer.send(500, 510)
        blocks = read_to(subscriber, 510)
    assert len(blocks) < 400
    assert blocks[-1].first == 500
    assert "fetch" not in [request["op"] for request in peer.requests]


def test_iteration_ends_after_an_orderly_stop_with_the_tail_and_the_last_events(peer):
    with Subscriber("clean", peer.address) as subscriber:
        peer.await_subscribers()
        peer.send(0, 10, drop=True)
        peer.event(10, "marker", text="last")
        peer.beat("stopped")
        blocks = list(islice(subscriber, 2))
        assert subscriber.stopped
    assert indices(blocks) == list(range(10))
    assert events(blocks, "marker")


def test_a_daemon_that_falls_silent_is_a_timeout_and_can_come_back(peer):
    with Subscriber("raw", peer.address, timeout=2) as subscriber:
        peer.await_subscribers()
        with pytest.raises(DaemonTimeout, match="silent for 2 s"):
            next(iter(subscriber))
        peer.send(0, 10)
        assert next(iter(subscriber)).stop == 10


def test_no_daemon_is_a_timeout_that_says_what_to_do(peer):
    peer.close()
    with pytest.raises(TimeoutError, match=f"{peer.address}.*opmd serve"):
        Subscriber("clean", peer.address, timeout=0.2)


def test_a_misspelt_stream_gets_a_suggestion(peer):
    with pytest.raises(ConfigError, match="Did you mean 'clean'"):
        Subscriber("claen", peer.address)


def test_a_refusal_carries_the_daemons_reason(peer):
    with Control(peer.address) as control, pytest.raises(Refused, match="No such op"):
        control.request("dance")


def test_fetch_puts_zeros_and_a_gap_where_nothing_is_available(peer, subscriber):
    peer.send(0, 10)
    peer.send(20, 30)
    block = subscriber.fetch(-5, 40)
    assert gaps([block]) == [(-5, 5), (10, 10), (30, 5)]
    np.testing.assert_array_equal(block.data[:, 25:35], samples(20, 30))
    assert not block.data[:, 15:25].any()


def test_epochs_come_whether_the_trigger_is_early_or_late(peer, subscriber):
    peer.event(50, "trigger", channel="T", code=1)
    peer.event(55, "trigger", channel="T", code=9)
    peer.send(0, 100)
    peer.event(70, "trigger", channel="T", code=2)
    peer.send(100, 110)
    early, late = islice(subscriber.epochs(-0.1, 0.2, codes={1, 2}), 2)
    np.testing.assert_array_equal(early.data, samples(40, 71))
    np.testing.assert_array_equal(late.data, samples(60, 91))
    assert (early.code, late.code, early.times[10]) == (1, 2, 0)


def test_a_value_that_cannot_be_sent_is_named(peer):
    with Control(peer.address) as control, pytest.raises(OpmdError, match="1000000000"):
        control.request("mark", sample=10**30)


def test_importing_the_subscriber_loads_nothing_heavy():
    imports = "import sys, opmd.clients; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", imports], text=True).split()
    assert "opmd.clients.subscriber" in loaded
    assert not {"pydantic", "scipy", "rich", "mne", "asyncio"} & set(loaded)
