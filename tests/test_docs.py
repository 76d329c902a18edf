import re
from importlib import import_module
from pathlib import Path

import pytest

import opmd.clients
import opmd.daemon
import opmd.offline

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_public_names_exist_and_all_exports_are_listed():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"`(opmd\.[\w.]+)`", page))
    for name in listed:
        module, _, member = name.rpartition(".")
        assert hasattr(import_module(module), member), name
    for package in (opmd.clients, opmd.daemon, opmd.offline):
        assert {f"{package.__name__}.{member}" for member in package.__all__} <= listed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
