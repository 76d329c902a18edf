import sys
from contextlib import ExitStack, closing, suppress

import pytest
import zmq
from zmq.auth import load_certificate

from opmd.core import keys
from opmd.core.errors import ConfigError, OpmdError


def test_a_new_folder_has_both_roles_in_zeromqs_own_format(tmp_path):
    assert keys.update_folder(tmp_path) == {"operator": "operator", "reader": "read-only"}
    public, secret = load_certificate(tmp_path / "reader.key_secret")
    assert zmq.curve_public(secret) == public
    assert load_certificate(tmp_path / "read-only/reader.key") == (public, None)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no mode bits")
def test_secrets_are_private(tmp_path):
    keys.update_folder(tmp_path)
    assert [path.stat().st_mode & 0o77 for path in tmp_path.glob("*_secret")] == [0, 0, 0]


def test_adding_and_revoking_leave_the_other_keys_alone(tmp_path):
    keys.update_folder(tmp_path)
    server = (tmp_path / "server.key_secret").read_bytes()
    known = keys.update_folder(tmp_path, readers=["lab"], revoked=["reader"])
    assert known == {"operator": "operator", "lab": "read-only"}
    assert (tmp_path / "server.key_secret").read_bytes() == server


@pytest.mark.parametrize("name", ["../up", "Server", "twice", ""])
def test_an_unfit_name_changes_nothing(tmp_path, name):
    with pytest.raises(OpmdError):
        keys.update_folder(tmp_path, operators=["twice"], readers=[name])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("file", ["missing", "server.key_secret", "operator/operator.key", "."])
def test_the_wrong_file_as_a_key_names_the_right_one(tmp_path, file):
    keys.update_folder(tmp_path)
    socket = zmq.Context.instance().socket(zmq.REQ)
    with socket, pytest.raises(ConfigError, match=r"NAME\.key_secret"):
        keys.use_key(socket, tmp_path / file)


def test_the_gate_admits_a_listed_key_with_its_role_and_no_stranger(tmp_path):
    keys.update_folder(tmp_path / "lab")
    stranger = keys.create_client(tmp_path / "lab", "stranger", "operator")
    (tmp_path / "lab/operator/stranger.key").unlink()
    with zmq.Context() as context, closing(keys.Gate(context, tmp_path / "lab")) as gate:
        context.linger = 0
        with context.socket(zmq.PULL) as server, ExitStack() as stack:
            gate.protect(server)
            port = server.bind_to_random_port("tcp://127.0.0.1")
            for key in (stranger, tmp_path / "lab/reader.key_secret"):
                client = stack.enter_context(context.socket(zmq.PUSH))
                keys.use_key(client, key)
                client.connect(f"tcp://127.0.0.1:{port}")
                with suppress(zmq.Again):
                    client.send(key.name.encode(), zmq.NOBLOCK)
            assert server.poll(30_000)
            frame = server.recv(copy=False)
            assert (frame.bytes, gate.role(frame)) == (b"reader.key_secret", "read-only")
            assert not server.poll(300)
