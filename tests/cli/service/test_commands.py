import sys
from pathlib import Path

import pytest

from opmd.cli.service.commands import service_commands
from opmd.core.errors import ConfigError
from opmd.core.keys import update_folder
from support.commands import opmd

SOURCE = 'source = "simulate"\naddress = "127.0.0.1:6000"\n'


def test_paths_become_absolute_and_the_recorder_gets_the_daemons_address(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lab.toml").write_text(SOURCE, encoding="utf-8")
    commands = service_commands(Path("lab.toml"), Path("my data"), None)
    assert commands["opmd"] == ["serve", f"--config={Path.cwd() / 'lab.toml'}"]
    recorder = set(commands["opmd-record"])
    assert {f"--output={Path.cwd() / 'my data'}", "--address=127.0.0.1:6000"} < recorder


@pytest.mark.parametrize(
    ("text", "key", "words"),
    [
        ("", None, "No source"),
        (SOURCE.replace("127.0.0.1", "0.0.0.0"), None, "needs keys"),
        (SOURCE + '[security]\nkeys = "."', None, "Give --key"),
        (SOURCE + '[security]\nkeys = "."', "server.key", "not the key"),
    ],
)
def test_what_could_never_run_is_refused_before_it_is_installed(tmp_path, text, key, words):
    update_folder(tmp_path)
    (config := tmp_path / "lab.toml").write_text(text, encoding="utf-8")
    with pytest.raises(ConfigError, match=words):
        service_commands(config, tmp_path, key and tmp_path / key)


@pytest.mark.skipif(sys.platform == "win32", reason="there it would install one")
def test_elsewhere_it_points_to_systemd():
    assert "systemd" in opmd("service", "install", "--config", "lab.toml", status=2).stderr
