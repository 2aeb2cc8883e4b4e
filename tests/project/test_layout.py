"""Rules of the package's layout that import-linter cannot state."""

import ast
import re
from collections import Counter
from pathlib import Path

import lmi_design

PACKAGE = Path(lmi_design.__file__).parent
TREES = {x.relative_to(PACKAGE): ast.parse(x.read_text("utf-8")) for x in PACKAGE.rglob("*.py")}
NAMED_TUPLE_METHODS = {"_asdict", "_fields", "_make", "_replace"}


def defined_name(node):
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return node.name
    if isinstance(getattr(node, "ctx", None), ast.Store):
        return getattr(node, "id", getattr(node, "attr", None))
    return None


def test_no_private_name_is_read_from_outside_its_module():
    found = []
    for path, tree in TREES.items():
        own = set(map(defined_name, ast.walk(tree))) | NAMED_TUPLE_METHODS | {"_moved"}
        read = {x.attr for x in ast.walk(tree) if isinstance(x, ast.Attribute)}
        read |= {x.name for x in ast.walk(tree) if isinstance(x, ast.alias)}
        found += [(path, x) for x in read - own if re.match("_[^_]", x)]
    assert found == []


def test_only_the_command_line_names_flags():
    found = [
        (path, node.value)
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if path.parts[0] != "cli" and isinstance(node, ast.Constant)
        if re.search(r"(^|[ (])--(?!help)[a-z]", str(node.value))
    ]
    assert found == []


def test_no_two_modules_share_a_name():
    counts = Counter(path.name for path in TREES)
    assert [name for name, count in counts.items() if count > 1] == ["__init__.py"]
