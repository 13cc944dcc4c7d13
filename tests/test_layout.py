"""Imports flow one way, and each library stays in its layer."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import qmixed

PACKAGE = Path(qmixed.__file__).parent
LAYERS = ["design", "estimators", "inference", "results", "frontends"]
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def rank(name):
    return LAYERS.index(name) if name in LAYERS else -1


def test_no_layer_imports_from_a_later_one():
    for path in MODULES:
        layer = path.relative_to(PACKAGE).parts[0]
        later = [
            name for name in imports(path) if name[0] == "qmixed" and rank(name[1]) > rank(layer)
        ]
        assert not later, path


@pytest.mark.parametrize(
    ("library", "allowed"),
    [("formulaic", {"design"}), ("numba", {"estimators"}), ("matplotlib", {"results"}),
     ("pandas", {"design", "results", "datasets.py"})],
)  # fmt: skip
def test_libraries_stay_in_their_layer(library, allowed):
    users = {
        path.relative_to(PACKAGE).parts[0]
        for path in MODULES
        if any(n[0] == library for n in imports(path))
    }
    assert users == allowed


def test_slow_libraries_wait_for_first_use():
    slow = ["numba", "matplotlib", "scipy.stats", "pooch"]
    script = f"import sys, qmixed; print([name for name in {slow} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
