"""The rules of the source tree that import-linter cannot check."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ("cli", "clients", "core", "daemon", "drivers", "dsp", "formats", "offline", "pipeline")
MODULES = {
    path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8"))
    for folder in FOLDERS
    for path in (ROOT / folder).rglob("*.py")
}
CLASSES = [
    (path, node)
    for path, tree in MODULES.items()
    for node in ast.walk(tree)
    if isinstance(node, ast.ClassDef)
]


def test_no_folder_but_cli_has_over_sixteen_modules_side_by_side():
    counts = Counter(path.parent.as_posix() for path in MODULES if path.stem != "__init__")
    crowded = {folder for folder, count in counts.items() if count > 16}
    assert crowded <= {"cli"}


def test_every_module_and_class_has_a_docstring():
    assert [path for path, tree in MODULES.items() if not ast.get_docstring(tree)] == []
    assert [(path, node.name) for path, node in CLASSES if not ast.get_docstring(node)] == []


def test_no_two_classes_share_a_name():
    counts = Counter(node.name for _, node in CLASSES)
    assert [name for name, count in counts.items() if count > 1] == []
