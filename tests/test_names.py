"""Each class name has one meaning in the package."""

import ast
from collections import defaultdict
from pathlib import Path

import fee_econ as fe


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path in Path(fe.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(str(path))
    assert "MarketPanel" in homes
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
