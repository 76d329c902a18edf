"""Whatever a release made public is still there. Additions pass."""

import json
from pathlib import Path

import pytest
from releases import surface

RELEASES = sorted(Path(__file__).parent.glob("version*"))


@pytest.fixture(scope="module")
def present():
    return surface.take(RELEASES[-1])


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def released(request):
    return json.loads((request.param / "surface.json").read_text("utf-8"))


@pytest.mark.parametrize(
    "area", ["python", "commands", "configuration", "wire", "status", "metrics"]
)
def test_nothing_that_was_public_is_gone(released, present, area):
    offered = {fact for fact in released[area] if surface.REQUIRES not in fact}
    gone = sorted(offered - present[area])
    assert not gone, "These no longer hold:\n" + "\n".join(gone)


@pytest.mark.parametrize("area", ["python", "commands"])
def test_no_released_call_or_command_requires_more_than_it_did(released, present, area):
    added = sorted(
        fact
        for fact in present[area] - {*released[area]}
        if surface.REQUIRES in fact and fact.partition(surface.REQUIRES)[0] in released[area]
    )
    assert not added, "These break existing callers:\n" + "\n".join(added)
