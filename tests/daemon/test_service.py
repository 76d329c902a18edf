import os
import signal
import threading
import urllib.request

import numpy as np
import psutil
import pytest
import zmq

from opmd.cli.child import ChildProcess
from opmd.clients import Subscriber
from opmd.clients.control import Control, DaemonTimeout, Refused
from opmd.clients.recorder import RecordingPlan, record
from opmd.core import keys, wire
from opmd.core.address import Address
from opmd.core.block import Block
from opmd.core.errors import OpmdError
from opmd.daemon.service import serve
from opmd.drivers.simulator import Simulation, SimulatorSettings
from opmd.formats.readers import open_recording
from opmd.formats.store.calibration import load_calibration
from opmd.formats.writers import open_writer
from opmd.offline.cleaning import clean_file, followed_run
from opmd.pipeline.config.schema import load_config
from support.commands import OPMD, opmd, wait_for
from support.daemon import daemon, free_address
from support.runtime import assert_same_stream, joined


def test_a_calibrated_run_stops_cleanly_and_can_be_repeated_from_raw(tmp_path):
    port = Address.parse(free_address()).port
    with daemon("--simulate", "paper", "--metrics-port", port) as live:
        streams = [word for name in wire.STREAMS for word in ("--stream", name)]
        command = [OPMD, "record", "-o", tmp_path, "--address", live.address, *streams]
        with ChildProcess([*command, "--from-start"]) as recorder:
            try:
                wait_for(lambda: live.request("status")["recorders"])
                assert "gradiometer" in live.request("status")["aside"]
                room = tmp_path / "room.npz"
                opmd("calibrate", "-o", room, "--seconds", 1, "--address", live.address)
                status = live.request("status")
                assert status["calibration"]["created_ns"] == load_calibration(room).created_ns
                assert "gradiometer" not in status["aside"]
                wait_for(lambda: live.request("events", kind="model")["events"][1:])

                with pytest.raises(OpmdError, match="is in use"):
                    serve(load_config(sets=["simulate.rig=paper", f"address={live.address}"]))
                direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                metrics = direct.open(f"http://127.0.0.1:{port}/metrics").read().decode()
                assert 'opmd_samples_total{stream="raw"}' in metrics
                assert 'opmd_stage_seconds_total{stage="fsssc",stream="clean"}' in metrics

                # A terminal sends Ctrl-C to every process of the daemon.
                if os.name == "posix":
                    family = [psutil.Process(live.process.pid)]
                    for process in family + family[0].children():
                        process.send_signal(signal.SIGINT)
                else:
                    live.process.terminate()
                assert live.process.wait(60) == 0
                assert "failed" not in live.log
                stop = int(live.log.split("Stopped at sample ")[1].split(":")[0])
            finally:
                recorder.terminate()
    raw = tmp_path / "run-01_raw_meg.bin"
    run = followed_run(raw)
    for stream in ("fast", "clean"):
        again = tmp_path / f"{stream}_again_meg.bin"
        clean_file(raw, again, load_config(run=run), stream=stream, follow=run)
        with open_recording(run.stream(stream)) as published, open_recording(again) as repeated:
            assert (published.first, published.stop) == (0, stop)
            assert_same_stream(published.blocks(), repeated.blocks())


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A looped replay behind keys, its samples, and the folder of the keys."""
    folder = tmp_path_factory.mktemp("guarded")
    simulation = Simulation(SimulatorSettings(rig="paper"))
    data = simulation.next(500).data.astype(np.float32)
    with open_writer(folder / "raw_meg.bin", simulation.layout, simulation.rate) as writer:
        writer.write(Block(data, 0))
    keys.update_folder(folder / "keys")
    arguments = ("--replay", folder / "raw_meg.bin", "--loop", "--keys", folder / "keys")
    operator = folder / "keys" / "operator.key_secret"
    with daemon(*arguments, "--stages", "none", key=operator) as live:
        yield live, data, folder / "keys"


def test_a_looped_replay_runs_on_with_rising_time(guarded):
    live, data, folder = guarded
    with Subscriber("raw", live.address, key=folder / "reader.key_secret", start=0) as subscriber:
        blocks = [subscriber.read()]
        while blocks[-1].stop < 1000:
            blocks.append(subscriber.read())
    np.testing.assert_array_equal(joined(blocks)[1][:, :1000], np.tile(data, 2))
    assert (np.diff([block.time for block in blocks]) > 0).all()


def test_a_read_only_key_cannot_operate_and_no_key_gets_nothing(guarded):
    live, _, folder = guarded
    with Control(live.address, folder / "reader.key_secret", timeout=30) as reader:
        assert reader.request("describe")["operator"] is False
        with pytest.raises(Refused, match="read-only"):
            reader.request("mark", text="a")
    with (
        Control(live.address, timeout=0.5) as stranger,
        stranger.connect(zmq.SUB, stranger.address.data) as listener,
    ):
        listener.subscribe(b"")
        with pytest.raises(DaemonTimeout):
            stranger.request("status")
        assert not listener.poll(0)
    assert live.request("mark", text="a")["ok"]


def test_a_dealer_gets_every_answer_and_one_that_never_reads_stops_nobody(guarded):
    live = guarded[0]
    with live.control.connect(zmq.DEALER, live.control.address) as dealer:
        dealer.send(bytes(1_000_000))
        assert "limit" in wire.unpack(dealer.recv())["error"]
        dealer.send_multipart([b"", wire.pack({"op": "status", "tag": 3})])
        assert wire.unpack(dealer.recv_multipart()[1])["tag"] == 3
        dealer.rcvhwm = 1
        for _ in range(500):
            dealer.send(wire.pack({"op": "fetch", "stream": "raw", "first": 0, "samples": 9999}))
        assert live.request("status")["state"] == "running"


def test_a_killed_child_is_replaced_with_no_sample_lost_and_none_outlives_the_daemon(guarded):
    live = guarded[0]
    parent = psutil.Process(live.process.pid)
    (child,) = (child for child in parent.children() if "spawn_main" in " ".join(child.cmdline()))
    child.kill()
    wait_for(lambda: any("restarted" in line for line in live.request("status")["warnings"]))
    sample = live.request("status")["sample"]
    wait_for(lambda: live.request("status")["streams"]["clean"]["stop"] > sample)
    assert live.request("fetch", stream="clean", first=0, samples=sample)["samples"] == sample
    children = parent.children()
    parent.kill()

    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(gone, children)))


def test_a_replay_reaches_a_plain_subscriber_to_its_last_sample_and_ends(guarded):
    _, data, folder = guarded
    address = Address.parse(free_address())
    sets = [f"replay.path={folder.parent / 'raw_meg.bin'}", f"address={address}"]
    message, stops = {}, {}
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvtimeo, socket.reconnect_ivl = 60_000, 10
        socket.subscribe(b"")
        address.data.connect(socket)
        serve(load_config(stages="filter", sets=sets))
        while message.get("state") != "stopped":
            topic, head, *payload = socket.recv_multipart()
            message = wire.unpack(head)
            if payload:
                stops[topic.decode()] = message["first"] + message["samples"]
    assert message["reason"] == wire.SOURCE_ENDED
    assert stops == dict.fromkeys(wire.STREAMS, data.shape[1])


def test_a_short_replay_waits_for_a_recorder_that_starts_after_its_end(guarded, tmp_path):
    _, data, folder = guarded
    with daemon("--replay", folder.parent / "raw_meg.bin", "--stages", "none") as live:
        wait_for(lambda: live.request("status")["state"] == "stopped")
        (recorded,) = record(RecordingPlan(tmp_path), live.control, threading.Event())
        assert live.process.wait(60) == 0
    for path in recorded.paths:
        with open_recording(path) as recording:
            np.testing.assert_array_equal(joined(recording.blocks())[1], data)


def test_a_configuration_error_exits_with_2():
    done = opmd("serve", "--simulate", "paper", "--set", "fsssc.gama=3", status=2)
    assert "fsssc.gamma" in done.stderr and not done.stdout
