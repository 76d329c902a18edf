"""The client commands against one real daemon, which uses keys."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import mne
import numpy as np
import pytest
import zmq

from opmd.cli import operate
from opmd.cli.child import ChildProcess
from opmd.clients import Control, DaemonTimeout, Refused, Subscriber, actions
from opmd.clients.relay import relay
from opmd.core import wire
from opmd.core.address import Address
from opmd.core.errors import ConfigError, OpmdError
from opmd.core.keys import update_folder
from opmd.formats.readers import open_recording
from opmd.formats.store.run_paths import RunPaths
from support.commands import OPMD, opmd, wait_for
from support.daemon import daemon, free_address

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits")


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    assert "reader.key_secret" in opmd("keys", folder).stdout
    return folder


@pytest.fixture(scope="module")
def served(keys):
    arguments = ("--simulate", "card32", "--set", f"security.keys={keys.as_posix()}")
    with daemon(*arguments, key=keys / "operator.key_secret") as running:
        yield running


@pytest.fixture
def as_operator(served, keys):
    return {"address": served.address, "key": keys / "operator.key_secret"}


@pytest.fixture
def subscriber(as_operator):
    with Subscriber("clean", **as_operator) as subscriber:
        yield subscriber


@contextmanager
def recording(served, folder, *arguments, prefix=()):
    """With a read-only key, which is all that a recorder needs."""
    key = served.control.key.with_name("reader.key_secret")
    command = [*prefix, OPMD, "record", "-o", folder, "--address", served.address, "--key", key]
    with ChildProcess([*command, *arguments], stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def relaying(served, keys):
    """The relay itself holds an operator's key."""
    address, stop = Address.parse(free_address()), threading.Event()
    with ThreadPoolExecutor() as threads, Control(served.address, served.control.key) as upstream:
        running = threads.submit(relay, upstream, address, keys, False, stop)
        try:
            yield address
        finally:
            stop.set()
        running.result()


def extent_if_equal_to_stream(path, served, stream):
    first = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))["FirstSample"]
    stored = mne.io.read_raw_fil(path, verbose="error").get_data()
    with Subscriber(stream, served.address, key=served.control.key) as subscriber:
        np.testing.assert_array_equal(stored, subscriber.fetch(first, stored.shape[1]).data)
    return first, first + stored.shape[1]


def test_a_killed_recorder_leaves_a_valid_file_and_the_next_fetches_what_it_missed(
    served, tmp_path
):
    killed, resumed = RunPaths(tmp_path, 1), RunPaths(tmp_path, 2)
    with recording(served, tmp_path) as process:
        wait_for(lambda: killed.stream("clean").exists() and killed.stream("clean").stat().st_size)
    _, end = extent_if_equal_to_stream(killed.stream("clean"), served, "clean")
    with recording(served, tmp_path) as process:
        wait_for(resumed.stream("raw").exists)
        signalled = served.request("status")["sample"]
        process.terminate()
        assert process.wait(60) == 0
    raw, clean = (extent_if_equal_to_stream(resumed.stream(s), served, s) for s in ("raw", "clean"))
    assert raw == clean
    assert raw[0] <= end and raw[1] >= signalled


def test_a_recording_holds_the_models_in_force_and_an_operator_can_stop_it(served, tmp_path):
    run = RunPaths(tmp_path, 1)
    wait_for(lambda: served.request("status")["learner"]["models"] > 1)
    with recording(served, tmp_path, "--name", "lab") as process:
        wait_for(lambda: "lab" in [r["name"] for r in served.request("status")["recorders"]])
        wait_for(lambda: len(run.changes()) > 1)
        served.request("stop_recording", name="lab")
        assert process.wait(60) == 0
    with open_recording(run.stream("raw")) as recorded:
        announced = [e.sample for e in recorded.events if e.kind == "model"]
        stored = [change.sample for change in run.changes()]
        assert stored[0] <= recorded.first
        assert announced and set(announced) <= set(stored)
    assert run.config.read_text(encoding="utf-8") == served.request("describe")["config"]


@posix
def test_a_full_disk_is_one_clear_error_and_leaves_valid_files(served, tmp_path):
    limited = ("sh", "-c", 'ulimit -f 400 && exec "$@"', "sh")
    with recording(served, tmp_path, prefix=limited) as process:
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 1
    assert "The disk is full" in errors and "Traceback" not in errors
    extent_if_equal_to_stream(tmp_path / "run-01_raw_meg.bin", served, "raw")


def test_status_lists_what_is_removed_and_the_channels_that_were_marked(
    served, as_operator, capsys
):
    operate.channels(bad=["S03-Z"], **as_operator)
    wait_for(lambda: (status := served.request("status"))["bad"] and status["removing"])
    operate.status(**as_operator)
    operate.channels(**as_operator)
    text = capsys.readouterr().out
    assert "S03-Z (operator)" in text and "bad (operator)" in text
    assert " Hz " in text[text.index("Removing") :] and "outside" in text
    operate.channels(good=["S03-Z"], **as_operator)
    wait_for(lambda: not served.request("status")["bad"])
    environment = os.environ | {"OPMD_ADDRESS": served.address, "OPMD_KEY": str(as_operator["key"])}
    done = opmd("status", "--json", env=environment | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert json.loads(done.stdout)["bad"] == []
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert imported & {"zmq", "pydantic", "scipy", "rich", "mne"} == {"zmq"}


def test_one_wrong_name_marks_no_channel(served):
    with pytest.raises(OpmdError, match="no channel 'S01'"):
        actions.set_bad(served.control, ["S02-Z", "S01"], [])
    assert "S02-Z" not in [e["channel"] for e in served.request("events", kind="channel")["events"]]


def test_a_marker_placed_by_time_is_an_annotation_of_the_last_seconds(served, subscriber):
    block = subscriber.read()
    sample = actions.mark(served.control, "blink", None, str(block.time + 100_000_000))
    assert abs(sample - block.first - 100) < 50
    stop = served.request("status")["streams"]["clean"]["stop"]
    raw = subscriber.last(min(20_000, stop + 1000) / subscriber.rate)
    fetched = subscriber.fetch(raw.first_samp, int(raw.n_times))
    np.testing.assert_array_equal(raw.get_data(), fetched.data)
    assert raw.ch_names == list(subscriber.layout.names)
    found, _ = mne.events_from_annotations(raw, {"blink": 1}, verbose="error")
    assert found[:, 0].tolist() == [sample]


@pytest.mark.parametrize(
    "text", ["1700000000.25", "1700000000250000000", "2023-11-14T22:13:20.25Z"]
)
def test_a_time_is_read_in_each_form(text):
    assert actions.parse_time(text) == 1_700_000_000_250_000_000


@pytest.mark.parametrize("text", ["noon", "nan", "-1", "1e99"])
def test_a_senseless_time_is_refused(text):
    with pytest.raises(ConfigError, match="not a time"):
        actions.parse_time(text)


def test_the_relay_passes_streams_and_fetch_but_no_rights(served, keys, subscriber):
    with relaying(served, keys) as address:
        reader = Subscriber("clean", address, key=keys / "reader.key_secret", timeout=60)
        with reader, Control(address, keys / "operator.key_secret") as operator:
            block = reader.read()
            np.testing.assert_array_equal(
                block.data, subscriber.fetch(block.first, block.samples).data
            )
            np.testing.assert_array_equal(block.data, reader.fetch(block.first, block.samples).data)
            assert reader.description["operator"] is False
            with pytest.raises(Refused, match="read-only"):
                reader.control.request("set_bad", channel="S01-Z")
            assert operator.request("mark", text="relayed")["ok"]


def test_a_relays_key_is_not_lent_to_clients_that_have_none(served):
    with relaying(served, None) as address, Control(address, timeout=60) as control:
        with pytest.raises(Refused, match="read-only"):
            control.request("calibrate")
        with control.connect(zmq.DEALER, address) as dealer:
            dealer.send(wire.pack({"op": "status", "tag": 7}))
            assert dealer.poll(60_000)
            (reply,) = dealer.recv_multipart()
            assert wire.unpack(reply)["tag"] == 7


def test_the_relay_gives_nothing_to_a_missing_wrong_or_revoked_key(served, keys, tmp_path):
    update_folder(keys, readers=["gone"])
    stale = tmp_path / "gone.key_secret"
    stale.write_bytes((keys / "gone.key_secret").read_bytes())
    update_folder(keys, revoked=["gone"])
    update_folder(tmp_path / "other")
    with relaying(served, keys) as address:
        with Subscriber("raw", address, key=keys / "reader.key_secret", timeout=60) as admitted:
            assert admitted.read().samples
        for key in (None, stale, tmp_path / "other/operator.key_secret"):
            with (
                Control(address, key, 0.5) as control,
                control.connect(zmq.SUB, address.data) as data,
            ):
                data.subscribe(b"")
                with pytest.raises(DaemonTimeout, match="key"):
                    control.request("status")
                assert not data.poll(0)


def test_the_relay_does_not_leave_loopback_without_keys():
    # No daemon is there, so even a relay without this guard would open no port.
    done = opmd("relay", "--address", free_address(), "--listen", "0.0.0.0:5572", status=2)
    assert "opmd keys" in done.stderr
