"""The soak's audit must find a sample that is lost or changed in silence."""

from pathlib import Path

import numpy as np
import pytest

from opmd.core.block import Block
from opmd.core.events import Event
from opmd.core.wire import STREAMS
from opmd.formats.fil import write_sidecars
from opmd.formats.tables.events import append_events
from opmd.formats.writers import open_writer
from opmd.pipeline.config.schema import load_config
from support.scripted_daemon import LAYOUT, RATE

TRUTH = np.random.default_rng(0).normal(0, 1e-12, (3, 300)).astype(np.float32)


@pytest.fixture
def breaches(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    from accidents.audit import Audit, Lifetime

    with open_writer(source := tmp_path / "source_meg.bin", LAYOUT, RATE) as writer:
        writer.write(Block(TRUTH, 0))
    (folder := tmp_path / "data").mkdir()

    def audit(spans, spoilt=None, events=()):
        for number, (first, stop) in enumerate(spans, 1):
            append_events(folder / f"run-0{number}_events.tsv", events, RATE, first)
            for stream in STREAMS:
                data, path = TRUTH.copy(), folder / f"run-0{number}_{stream}_meg.bin"
                data[0, 50] += 1e-14 * (stream == spoilt)
                write_sidecars(
                    path, LAYOUT, RATE, first=first, details={"Run": "a", "Stream": stream}
                )
                data[:, first:stop].T.astype(">f4").tofile(path)
        audit = Audit(source, load_config(stages="none"))
        audit.check(folder, [Lifetime("a", None, known=300, stop=300, stopped=True, attended=True)])
        return audit.counts["lost or changed in silence"], len(audit.breaches)

    return audit


RESTART = [Event(50, "restart", {"samples": 1})]


@pytest.mark.parametrize(
    ("spans", "spoilt", "events", "expected"),
    [
        ([(0, 120), (100, 300)], None, [], (0, 0)),
        ([(0, 100), (101, 300)], None, [], (3, 3)),
        ([(0, 299)], None, [], (3, 3)),
        ([(0, 300)], "clean", [], (1, 1)),
        ([(0, 300)], "clean", RESTART, (0, 0)),
        ([(0, 300)], "raw", RESTART, (1, 1)),
        ([(0, 300)], "raw", [Event(50, "gap", {"samples": 1})], (0, 0)),
    ],
)
def test_only_an_event_excuses_a_hole_or_a_wrong_sample(breaches, spans, spoilt, events, expected):
    assert breaches(spans, spoilt, events) == expected
