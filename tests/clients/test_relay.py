"""The relay's own faults. tests/cli/test_clients.py has it before a real daemon."""

import threading

import pytest
import zmq

from opmd.clients import Control
from opmd.clients.relay import relay
from opmd.core.address import Address
from opmd.core.errors import OpmdError
from support.daemon import free_address
from support.scripted_daemon import ScriptedDaemon


def test_the_relay_fails_if_the_thread_of_its_streams_ends(monkeypatch):
    monkeypatch.setattr(zmq, "proxy_steerable", lambda *_: None)
    with (
        ScriptedDaemon() as peer,
        Control(peer.address) as upstream,
        pytest.raises(OpmdError, match="streams have failed"),
    ):
        relay(upstream, Address.parse(free_address()), None, False, threading.Event())
