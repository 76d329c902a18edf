"""The installed commands, with a Neuro-1 and a FieldTrip buffer. LSL is in drivers/lsl."""

import json
import tomllib

import numpy as np
import pytest

from opmd.core.errors import ConfigError
from opmd.core.spans import bad_spans
from opmd.daemon.check import check_config
from opmd.pipeline.config.schema import load_config
from opmd.pipeline.config.template import network_config
from support.commands import opmd, wait_for
from support.daemon import daemon
from support.fieldtrip_buffer import FieldTripBuffer, names_chunk
from support.neuro1_system import COLD, Neuro1System
from support.peers import load_raw, recorded


def sets(source, **settings):
    return [f"--set={source}.{key}={json.dumps(value)}" for key, value in settings.items()]


def await_sample(served, stop):
    wait_for(lambda: served.request("status")["streams"]["raw"]["stop"] == stop)


def test_a_neuro1_is_recorded_as_sent_through_a_dropped_connection(tmp_path):
    config, places = tmp_path / "opmd.toml", tmp_path / "helmet.tsv"
    places.write_text("name\tPx\tPy\tPz\tOx\tOy\tOz\nZ1\t10\t20\t95\t0\t0\t1\n", encoding="utf-8")
    opmd("init", config, "--source", "neuro1", "--host", "127.0.0.1")
    with Neuro1System() as system:
        system.sensors[1] |= COLD
        options = sets("neuro1", port=system.samples.port, sensors=[1, 2], timeout_s=120)
        options += ["--config", config, "--layout", places, "--stages", "filter"]
        with daemon(*options) as served, recorded(served, tmp_path):
            wait_for(lambda: served.request("sensors")["sensors"][1]["fault"])
            system.send(19)
            await_sample(served, 20 * 16)
            system.drop(frames=5)
            await_sample(served, 26 * 16)
            system.send(14)
            await_sample(served, 40 * 16)
            assert "unlocked" in opmd("sensors", "status", "--address", served.address).stdout
    layout, data, gaps, events = load_raw(tmp_path)
    right = system.tesla(1000, 40)[[0, 1, 64, 65, 128, 129, *range(192, 256)]]
    right[:, 320:400] = 0
    assert gaps == [(320, 400)]
    np.testing.assert_array_equal(data, right)
    assert layout.channels[4].position == pytest.approx((0.01, 0.02, 0.095))
    assert {span.channel for span in bad_spans(events, 0, 640)} == {"X2", "Y2", "Z2"}
    triggers = [(e.sample, e.fields["channel"]) for e in events if e.kind == "trigger"]
    assert triggers[:2] == [(8, "T3"), (168, "T3")]


def test_a_fieldtrip_buffer_is_recorded_as_sent_through_a_dropped_connection(tmp_path):
    sent = np.random.default_rng(0).integers(-999, 999, (2500, 2))
    with FieldTripBuffer(ring=1000) as buffer:
        buffer.put_header(2, 1000, "<i2", {1: names_chunk("AB"), 3: np.array([2.0, 4.0]).tobytes()})
        options = sets("fieldtrip", **buffer.settings, unit="fT", timeout_s=120)
        with daemon(*options, "--stages", "filter") as served, recorded(served, tmp_path):
            buffer.put(sent[:600])
            await_sample(served, 600)
            with buffer.changed:
                buffer.listener.drop()
                buffer.put(sent[600:])
                buffer.put_event(1700, "stimulus", "face")
            await_sample(served, 2500)
    _, data, gaps, events = load_raw(tmp_path)
    right = (sent * [2e-15, 4e-15]).astype(np.float32).T
    right[:, 600:1500] = 0
    assert gaps == [(600, 1500)]
    np.testing.assert_array_equal(data, right)
    markers = [(event.sample, event.fields["text"]) for event in events if event.kind == "marker"]
    assert markers == [(1700, "stimulus/face")]


@pytest.mark.parametrize(
    ("source", "host", "words"),
    [
        ("neuro1", "127.0.0.1", "192 primary"),
        ("lsl", None, "The LSL stream with the type MEG or MAG was not asked"),
        ("fieldtrip", None, "fieldtrip.unit is needed"),
    ],
)
def test_the_first_configuration_is_checked_with_no_peer(source, host, words):
    config = load_config(stages="filter", options=tomllib.loads(network_config(source, host)))
    assert config.source_name() == source
    assert words in "\n".join(check_config(config))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"source": "neuro1"}, "neuro1.host is missing"),
        ({"lsl": {"unit": "V"}}, "lsl.volts_per_nt"),
        ({"fieldtrip": {"aux": ["A"], "triggers": ["A"]}}, "as trigger and as aux"),
    ],
)
def test_check_finds_what_serve_would_refuse(options, words):
    with pytest.raises(ConfigError, match=words):
        list(check_config(load_config(options=options)))
