from contextlib import closing
from types import SimpleNamespace

from opmd.formats import lsl
from support.commands import wait_for


def test_the_search_for_markers_goes_on_after_a_fault(monkeypatch, caplog):
    searches = []

    def resolve_streams(_):
        searches.append(None)
        if len(searches) == 1:
            raise RuntimeError("odd")
        return []

    monkeypatch.setattr(lsl, "import_lsl", lambda: SimpleNamespace(resolve_streams=resolve_streams))
    monkeypatch.setattr(lsl, "_CONNECT_S", 0)
    with closing(lsl.MarkerReader(bool, print)) as reader:
        reader.start()
        wait_for(lambda: len(searches) > 1)
    assert "The search for marker streams failed" in caplog.text
