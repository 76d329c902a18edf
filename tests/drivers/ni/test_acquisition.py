import shutil
import subprocess

import numpy as np
import pytest

from opmd.core.errors import OpmdError
from support.ni_driver import acquiring, ramp, seconds_of, single_ended
from support.ni_server import ESSENTIAL, NiServer


def mains(name, times):
    return np.sin(2 * np.pi * 50 * times)


def test_each_input_arrives_on_its_channel_with_its_gain_and_polarity():
    channels = [
        {"input": "cDAQ1Mod1/ai17", "sensor": "A", "axis": "z"},
        {"input": "cDAQ1Mod1/ai1", "kind": "ground"},
        {"input": "cDAQ1Mod1/ai2", "sensor": "B", "gain": "3x", "polarity": -1, "range_v": 1},
        {"input": "cDAQ1Mod1/ai3", "name": "R", "gain": "0.33x", "kind": "reference"},
        {"input": "cDAQ1Mod1/ai4", "name": "T", "kind": "trigger", "terminal": "rse"},
        {"input": "cDAQ1Mod1/ai5", "name": "ECG", "kind": "aux", "terminal": "nrse"},
    ]
    with (
        NiServer(lambda name, times: ramp(name, 0 * times), paced=False) as server,
        acquiring(server, channels) as run,
    ):
        data = run.acquire(30)
        assert server.task.terminals == ["DIFF"] * 4 + ["RSE", "NRSE"]
        assert server.task.ranges == [5, 5, 1, 5, 10, 10]
    assert not server.tasks
    assert run.source.layout.names == ("A-Z", "B", "R", "T", "ECG")
    assert [channel.unit for channel in run.source.layout.channels] == list("TTTVV")
    expected = [1.7 / 2.7e9, -0.2 / 8.1e9, 0.3 / 0.9e9, 0.4, 0.5]
    np.testing.assert_allclose(data / np.array(expected)[:, None], 1)


def test_the_true_rate_range_and_convert_rate_are_used_and_stored():
    with NiServer(mains, paced=False) as server:
        server.largest_range = True
        options = {"rate": 1200, "convert_rate": 50_000, "swing_v": 12, "usb_request_count": 8}
        with acquiring(server, wait_mode="yield", **options) as run:
            data = run.acquire(100)
            assert server.task.attributes[0x2232] == 12525
    ((_, named),) = server.called("SetTimingAttributeExDouble")
    assert (named.device_names, named.value) == ("cDAQ1Mod1", 50_000)
    details = run.source.details
    assert run.source.rate == pytest.approx(1200.030, abs=1e-3)
    assert details["adc_rate"] == pytest.approx(6000.150, abs=1e-3)
    assert (details["usb_request_count"], details["buffer_samples"]) == (8, 60_000)
    assert details["modules"] == {"cDAQ1Mod1": "NI 9205"}
    second = details["inputs"]["cDAQ1Mod1-ai1"]
    assert (second["range_v"], second["skew_s"], second["gain"]) == (10, 20e-6, "1x")
    assert run.source.layout.channels[0].limit > 3e-9
    assert np.abs(data[0] - data[1]).max() < 1e-4 * np.abs(data).max()


@pytest.mark.parametrize("only", [None, ESSENTIAL], ids=["full server", "essential calls only"])
def test_the_skew_of_several_modules_is_corrected(only, caplog):
    channels = single_ended(32) + single_ended(32 if only else 9, "cDAQ1Mod2")
    with (
        NiServer(mains, ("cDAQ1Mod1", "cDAQ1Mod2"), paced=False, only=only) as server,
        acquiring(server, channels) as run,
    ):
        data = run.acquire(60)
    assert np.abs(data - data[0]).max() < 1e-3 * np.abs(data).max()
    assert ("would not set or tell" in caplog.text) == bool(only)


def test_a_backlog_on_a_slow_link_is_caught_up_without_loss():
    with NiServer(ramp) as server, acquiring(server, block_s=0.01) as run:
        server.latency_s = 0.05
        seconds = seconds_of(run.acquire(400)[0])
    np.testing.assert_allclose(np.diff(seconds), 1e-3, atol=1e-7)
    assert len(run.blocks) < 20


@pytest.mark.skipif(not shutil.which("openssl"), reason="making a certificate needs openssl")
def test_tls_admits_only_the_server_whose_certificate_is_named(tmp_path):
    for name in ("ours", "other"):
        command = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=daq"
        )
        command += f" -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.pem"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    pair = (tmp_path / "ours.key").read_bytes(), (tmp_path / "ours.pem").read_bytes()
    with NiServer(ramp, paced=False, tls=pair) as server:
        with acquiring(server, server_certificate=tmp_path / "ours.pem") as run:
            assert run.acquire(10)[1, 0] == pytest.approx(0.1 / 2.7e9, rel=1e-2)
        with (
            pytest.raises(OpmdError, match="agree on TLS"),
            acquiring(server, server_certificate=tmp_path / "other.pem"),
        ):
            pass
