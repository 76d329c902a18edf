import runpy
import struct
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from opmd.core.errors import ConfigError, OpmdError
from support.daemon import free_address
from support.fieldtrip_buffer import TYPES, FieldTripBuffer, names_chunk
from support.peers import reading

VALUES = np.random.default_rng(0).normal(size=(3000, 2)).astype("<f4")


@pytest.fixture
def buffer():
    with FieldTripBuffer(ring=1000, event_ring=5) as buffer:
        buffer.put_header(2, chunks={1: names_chunk("AB")})
        yield buffer


@pytest.fixture
def got(buffer):
    """A reader that has taken the buffer's first 100 samples."""
    with reading("fieldtrip", **buffer.settings, unit="T") as got:
        buffer.put(VALUES[:100])
        yield got.take(100)


@pytest.mark.parametrize("dtype", TYPES)
def test_every_data_type_is_read_with_its_names_and_scales(buffer, dtype):
    number = np.dtype("i1" if dtype == "S1" else dtype)
    ends = np.finfo("f2") if number.kind == "f" else np.iinfo(number)
    values = np.array([[ends.min, 1], [ends.max, 7]], number)
    chunks = {1: names_chunk(["Größe", "TRIG"]), 3: np.array([0.5, 1.0]).tobytes()}
    buffer.put_header(2, 250.0, dtype, chunks)
    with reading("fieldtrip", **buffer.settings, unit="fT") as got:
        buffer.put(values.view(dtype))
        got.take(2)
    assert (got.layout.names, got.source.rate) == (("Größe", "TRIG"), 250)
    right = [[float(ends.min) * 0.5e-15, float(ends.max) * 0.5e-15], [1, 7]]
    np.testing.assert_allclose(got.data, right, rtol=1e-6)


def test_it_starts_at_the_present_and_events_become_markers_at_their_samples(buffer):
    buffer.put(VALUES[:500])
    buffer.put_event(490, "before", "")
    with reading("fieldtrip", **buffer.settings, unit="T") as got:
        buffer.put(VALUES[500:600])
        got.take(100)
        buffer.put_event(520, "stimulus", np.int32(7))
        buffer.put_event(603, "response", "left")
        buffer.put_event(-1, "now", "")
        got.until(lambda: len(got.markers) == 3)
    np.testing.assert_array_equal(got.data.T, VALUES[500:600])
    assert got.markers == [(20, "stimulus/7"), (103, "response/left"), (100, "now")]


@pytest.mark.parametrize(("missed", "gaps"), [(900, []), (1000, []), (1700, [(100, 700)])])
def test_after_a_dropped_connection_only_what_has_left_the_ring_is_lost(buffer, got, missed, gaps):
    buffer.listener.refusing = True
    buffer.listener.drop()
    got.until_lost()
    buffer.put(VALUES[100 : 100 + missed])
    buffer.put_event(150, "meanwhile", "")
    buffer.listener.refusing = False
    assert got.until(lambda: got.blocks[-1].stop == 100 + missed).gaps == gaps
    for block in got.blocks:
        np.testing.assert_array_equal(block.data.T, VALUES[block.first : block.stop])
    assert got.markers == [(150, "meanwhile")]


def test_events_that_have_left_their_ring_are_reported_and_the_rest_arrive(buffer, got, caplog):
    with buffer.changed:
        for sample in range(8):
            buffer.put_event(sample, "n", "")
    got.until(lambda: len(got.markers) == 5)
    assert [sample for sample, _ in got.markers] == [3, 4, 5, 6, 7]
    assert "cannot give 3 of its events" in caplog.text


@pytest.mark.parametrize("samples", [40, 300], ids=["count falls", "count passes ours"])
def test_the_same_header_again_is_a_gap_and_the_new_samples_are_read_whole(buffer, got, samples):
    with buffer.changed:
        buffer.put_header(2, chunks={1: names_chunk("AB")})
        buffer.put(VALUES[1000 : 1000 + samples])
        buffer.put_event(30, "again", "")
    ((first, length),) = got.take(100 + samples).gaps
    np.testing.assert_array_equal(got.data.T[100:], VALUES[1000 : 1000 + samples])
    assert first == 100 and got.markers == [(130 + length, "again")]


def test_a_flush_of_the_samples_does_not_repeat_the_events(buffer, got):
    buffer.put_event(5, "once", "")
    got.until(lambda: got.markers)
    with buffer.changed:
        buffer.flush_samples()
        buffer.put(VALUES[:50])
    assert got.take(150).markers == [(5, "once")] and len(got.gaps) == 1


def test_a_new_header_with_other_scales_is_read_with_those(buffer, got):
    with buffer.changed:
        buffer.put_header(2, 1000, "<i2", {1: names_chunk("AB"), 3: np.array([2.0, 3.0]).tobytes()})
        buffer.put(np.ones((200, 2)))
    assert (got.take(300).data.T[100:] == [2, 3]).all()


@pytest.mark.parametrize(
    ("names", "rate", "words"),
    [("BA", 1000, "other channels"), ("AB", 500, "500 Hz"), ("ABC", 1000, "3 channels")],
)
def test_a_new_header_is_never_read_as_the_old_though_its_samples_go_on(
    buffer, got, names, rate, words
):
    with buffer.changed:
        buffer.put_header(len(names), rate, chunks={1: names_chunk(names)})
        buffer.put(VALUES[:200, [0, 1, 0][: len(names)]])
    with pytest.raises(OpmdError, match=words):
        got.take(101)


def test_a_reply_that_breaks_the_protocol_costs_the_connection_and_no_sample(buffer, got):
    buffer.alter = lambda reply: reply[:4] + struct.pack("<I", 2**31)
    assert got.until_lost()["reason"] == "protocol"
    buffer.put(VALUES[100:200])
    buffer.alter = bytes
    np.testing.assert_array_equal(got.take(200).data.T, VALUES[:200])
    assert got.gaps == []


def test_a_buffer_with_no_header_or_an_absurd_one_is_refused():
    with FieldTripBuffer() as buffer:
        settings = buffer.settings | {"unit": "T", "timeout_s": 1}
        with pytest.raises(OpmdError, match="has no header"), reading("fieldtrip", **settings):
            pass
        for channels, rate in ((2**31, 1000), (2, np.nan), (0, 1000), (1000, 90_000)):
            buffer.put_header(channels, rate)
            with (
                pytest.raises(ConfigError, match="The limits are"),
                reading("fieldtrip", **settings),
            ):
                pass


@pytest.fixture
def peers():
    """Other people's programs, installed without their dependencies. One file of each is used."""
    if not (folder := Path(sys.prefix, "peers")).is_dir():
        pytest.skip("EEGsynth and mne-realtime are not installed: `make test` does that")
    return folder


def test_fieldtrips_own_client_reads_from_the_stand_in_what_we_read(peers, buffer, got):
    client = runpy.run_path(str(peers / "mne_realtime/externals/FieldTrip.py"))["Client"]()
    buffer.put_event(42, "stimulus", np.int32(3))
    got.until(lambda: got.markers)
    client.connect("127.0.0.1", buffer.listener.port)
    header, (event,) = client.getHeader(), client.getEvents([0, 0])
    assert (tuple(header.labels), header.fSample) == (got.layout.names, got.source.rate)
    np.testing.assert_array_equal(client.getData([0, 99]), got.data.T)
    assert got.markers == [(event.sample, f"{event.type.decode()}/{event.value[0]}")]
    assert client.wait(0, 0, 10) == (100, 1) and client.getData([0, 100]) is None
    client.disconnect()


class OldArray(np.ndarray):
    """With a method that NumPy has removed, and that EEGsynth's client still calls."""

    tostring = np.ndarray.tobytes


def test_eegsynths_buffer_is_followed_through_a_dropped_connection_and_an_overrun(
    peers, monkeypatch
):
    """That buffer, by FieldTrip's author, has no chunks or events, and never waits."""
    monkeypatch.syspath_prepend(peers / "lib")
    theirs = runpy.run_path(str(peers / "lib/FieldTrip.py"))
    server, writer = theirs["Server"](), theirs["Client"]()
    server.length, server.timeout, port = 1, 0.01, int(free_address().rpartition(":")[2])
    server.connect("127.0.0.1", port)
    writer.connect("127.0.0.1", port)
    done, only_writer = threading.Event(), threading.Event()

    def serve():
        while not done.is_set():
            for key, mask in server.sel.select(0.01):
                if key.data is None:
                    server.accept_wrapper(key.fileobj)
                elif only_writer.is_set() and key.data.addr != writer.sock.getsockname():
                    server.sel.unregister(key.fileobj).fileobj.close()
                else:
                    server.service_request(key, mask)

    def write(first, stop):
        for start in range(first, stop, 100):
            writer.putData(VALUES[start : start + 100].view(OldArray))

    (thread := threading.Thread(target=serve)).start()
    try:
        writer.putHeader(2, 1000.0, 9)
        with reading("fieldtrip", port=port, unit="T") as got:
            write(0, 300)
            got.take(300)
            only_writer.set()
            got.until_lost()
            write(300, 1500)
            only_writer.clear()
            got.take(1300)
    finally:
        done.set()
        thread.join()
        writer.disconnect()
        for key in server.sel.get_map().values():
            key.fileobj.close()
    assert got.gaps == [(300, 200)]
    np.testing.assert_array_equal(got.data.T, np.vstack((VALUES[:300], VALUES[500:1500])))
