import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support.daemon import daemon

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
EXPECTED = {
    "plain_zmq": " fT",
    "subscribe": "RawArray",
    "feedback": "ms old",
    "evoked": "trials:",
}


@pytest.fixture(scope="module")
def address():
    with daemon("--simulate", "card32", "--stages", "filter,hfc") as running:
        yield running.address


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_the_example_runs(example, request, tmp_path):
    environment = os.environ | {"MPLBACKEND": "Agg"}
    if "opmd serve" in example.read_text(encoding="utf-8"):
        environment["OPMD_ADDRESS"] = request.getfixturevalue("address")
    done = subprocess.run(
        [sys.executable, example], capture_output=True, text=True, env=environment, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout
    assert EXPECTED.get(example.stem, "") in done.stdout
    if example.stem == "localise":
        found_mm = [int(number) for number in re.findall(r"-?\d+", done.stdout)]
        assert math.dist(found_mm, (20, -10, 50)) < 5  # The step of its grid.
