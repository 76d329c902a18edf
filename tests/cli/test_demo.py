import re
import socket

import pytest

from opmd.formats.readers import open_recording
from support.commands import opmd


def test_the_demo_records_and_scores_a_run_though_its_port_and_run_number_are_taken(tmp_path):
    (tmp_path / "run-01_events.tsv").touch()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        options = ("--rig", "paper", "--seconds", 4, "-o", tmp_path, "--address", address)
        done = opmd("demo", "--no-browser", "--no-worn", *options)
    assert "The viewer is at http://127.0.0.1:" in done.stderr
    scores = dict(re.findall(r"^  (\S.*?) +([\d.]+)  ", done.stdout, re.MULTILINE))
    assert 0.8 < float(scores["Error"]) < 3
    assert 0 < float(scores["Distortion"]) < 0.4
    assert float(scores["Shielding at mains"]) > 140
    assert (tmp_path / "run-02_spectrum.png").read_bytes().startswith(b"\x89PNG")
    with open_recording(tmp_path / "run-02_raw_meg.bin") as recording:
        assert (recording.first, recording.samples) == (0, 2000)


@pytest.mark.parametrize(
    ("rig", "seconds", "message"),
    [("papers", 5, "Did you mean 'paper'"), ("paper", 0, "--seconds")],
)
def test_a_mistake_is_refused_before_anything_is_written(tmp_path, rig, seconds, message):
    from opmd.cli.demo import demo
    from opmd.core.errors import ConfigError

    with pytest.raises(ConfigError, match=message):
        demo(seconds, True, tmp_path / "out", rig)
    assert not list(tmp_path.iterdir())
