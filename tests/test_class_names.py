"""A search for a class's name finds that class and no other."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
# These declare the C core's classes, whose portable twins have the same names on purpose.
NATIVE_STUB = ROOT / "mwncast_node" / "coding" / "_native.pyi"


def repeated_class_names(paths):
    places = defaultdict(list)
    for path in paths:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(f"{path}:{node.lineno}")
    return {name: found for name, found in places.items() if len(found) > 1}


def test_no_class_name_is_used_twice():
    paths = [
        path
        for folder in ("mwncast_node", "tests", "tools")
        for pattern in ("*.py", "*.pyi")
        for path in (ROOT / folder).rglob(pattern)
        if path != NATIVE_STUB
    ]
    assert paths
    assert repeated_class_names(paths) == {}


def test_nested_and_private_classes_count(tmp_path):
    first, second = tmp_path / "first.py", tmp_path / "second.py"
    first.write_text("class Same: ...\nclass Other: ...\n")
    second.write_text("def make():\n    class _Same: ...\n")
    assert repeated_class_names([first, second]) == {"Same": [f"{first}:1", f"{second}:2"]}
