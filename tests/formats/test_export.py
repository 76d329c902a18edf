import json

import pytest

from opmd.formats.bids.dataset import Labels, open_dataset
from opmd.formats.describe import describe
from opmd.formats.describe_text import as_text
from opmd.formats.export import export_file
from opmd.formats.readers import open_recording
from opmd.formats.recording import ReadOptions
from support.files import load, write

CHAIN = [
    {"name": "filter", "settings": {"highpass_hz": 2.0}, "aside": None},
    {"name": "hfc", "settings": {"order": 1}, "aside": "No channel has a position."},
    {"name": "gradiometer", "settings": {"shifts": 1}, "aside": None, "absorbed_by": "fsssc"},
    {"name": "fsssc", "settings": {"live": True}, "aside": None, "absorbed_by": None},
]
RAN = {"filter": {"highpass_hz": 2.0}, "fsssc": {"live": True}}


@pytest.fixture
def cleaned(tmp_path):
    write(tmp_path / "a_meg.bin", details={"Stream": "clean", "Chain": CHAIN})
    with open_recording(tmp_path / "a_meg.bin") as recording:
        yield recording


def add_to_bids(recording, root):
    pytest.importorskip("mne_bids")
    with open_dataset(root) as dataset:
        return dataset.add(recording, Labels("1", task="rest"))


@pytest.mark.parametrize("name", ["b_meg.bin", "b_raw.fif"])
def test_a_skipped_or_bypassed_stage_is_kept_but_not_listed_as_run(cleaned, tmp_path, name):
    export_file(cleaned, tmp_path / name)
    exported, _ = load(tmp_path / name)
    assert (exported.stages, exported.details["Chain"]) == (RAN, CHAIN)
    facts = describe(tmp_path / name, ReadOptions(), lambda _: [])
    assert facts["stages"] == list(RAN)
    assert "Chain:      filter, fsssc" in as_text(facts).splitlines()


def test_bids_lists_only_the_stages_that_ran(cleaned, tmp_path):
    sidecar = add_to_bids(cleaned, tmp_path / "set").with_suffix(".json")
    assert json.loads(sidecar.read_text("utf-8"))["SoftwareFilters"] == RAN


@pytest.mark.parametrize(
    ("details", "name"),
    [
        ({}, "sub-1_task-rest_meg.fif"),
        ({"Stream": "fast"}, "sub-1_task-rest_desc-fast_meg.fif"),
        ({"Chain": CHAIN}, "sub-1_task-rest_desc-clean_meg.fif"),
    ],
)
def test_bids_names_a_derivative_for_its_stream(tmp_path, details, name):
    write(tmp_path / "a_meg.bin", details=details)
    with open_recording(tmp_path / "a_meg.bin") as recording:
        added = add_to_bids(recording, tmp_path / "set")
    assert (added.name, "derivatives" in added.parts) == (name, bool(details))
