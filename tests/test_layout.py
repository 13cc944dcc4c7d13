"""Imports flow one way, and each library stays in its layer."""

import ast
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import qmixed

PACKAGE = Path(qmixed.__file__).parent
LAYERS = {
    "design": 0, "estimators": 1, "inference": 2, "fitted": 3, "analysis": 4, "reports": 5,
    "storage": 5, "results": 6, "frontends": 7,
}  # fmt: skip
ROOMS = {
    "design": ["data", "syntax", "expressions", "matrices", "building", "queries"],
    "inference": ["core", "prediction", "standard_errors", "bootstrap", "diagnostics"],
}
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imports(path):
    for node in nodes_of(path):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def rank(name):
    return LAYERS.get(name, -1)


def module_file(name):
    """Return the file that a dotted name comes from."""
    for parts in (name[1:], name[1:-1]):
        for path in (
            PACKAGE.joinpath(*parts).with_suffix(".py"),
            PACKAGE.joinpath(*parts, "__init__.py"),
        ):
            if path.is_file():
                return path
    raise AssertionError(name)


def test_no_layer_imports_from_a_later_one():
    for path in MODULES:
        layer = path.relative_to(PACKAGE).parts[0]
        later = [
            name
            for name in imports(path)
            if name[0] == "qmixed"
            and name[1] in LAYERS.keys() - {layer}
            and rank(name[1]) >= rank(layer)
        ]
        assert not later, path


@pytest.mark.parametrize(
    ("library", "allowed"),
    [("formulaic", {"design"}), ("numba", {"estimators"}), ("matplotlib", {"reports"}),
     ("pandas", {"design", "fitted", "analysis", "reports", "storage", "results", "datasets.py"})],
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


def test_no_files_import_each_other_in_a_circle():
    graph = {
        path: {module_file(name) for name in imports(path) if name[0] == "qmixed"}
        for path in MODULES
    }
    assert len(list(TopologicalSorter(graph).static_order())) >= len(MODULES)


def test_private_names_stay_with_their_owner():
    reads = [
        f"{path.name}: {ast.unparse(node)}"
        for path in MODULES
        for node in nodes_of(path)
        if isinstance(node, ast.Attribute)
        and re.match("_[a-z]", node.attr)
        and node.attr not in ("_fields", "_replace", "_repr_html_", "_getframe")  # public by custom
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert reads == [
        "chart.py: chart._record",
        "effects.py: effects._records",
        "estimates.py: results._fit",
        "pooled.py: pooled._by_tau",
    ]


def test_only_the_table_and_the_migrations_know_estimators_by_name():
    for path in MODULES:
        if path.name != "migrations.py":
            text = path.read_text(encoding="utf-8")
            assert not re.search(
                r"""\.(estimator|method)( [=!]= "| (not )?in \(|\.startswith)""", text
            ), path


def test_documented_paths_and_exports_agree():
    homes = {
        "report": ["Summary"], "bootstrap": ["Bootstrap", "BootstrapCollection"],
        "contrasts": ["Contrasts"], "testing": ["TTest", "WaldTest"],
    }  # fmt: skip
    for module, names in homes.items():
        for name in names:
            assert getattr(import_module(f"qmixed.results.{module}"), name) is getattr(qmixed, name)


def test_the_code_map_names_every_folder():
    text = (PACKAGE.parent / "docs" / "code-map.rst").read_text(encoding="utf-8")
    assert [
        path.parent.name
        for path in MODULES
        if path.parent != PACKAGE and f"{path.parent.name}/" not in text
    ] == []


@pytest.mark.parametrize("layer", ROOMS)
def test_no_room_imports_from_a_later_one(layer):
    rooms = ROOMS[layer]
    folders = {path.parent.name for path in (PACKAGE / layer).glob("*/*.py")}
    assert folders == set(rooms)
    for place, room in enumerate(rooms):
        for path in (PACKAGE / layer / room).glob("*.py"):
            used = {name[2] for name in imports(path) if name[:2] == ["qmixed", layer]}
            assert not used & set(rooms[place + 1 :]), path


def test_no_folder_has_more_than_twenty_modules():
    counts = Counter(path.parent for path in MODULES)
    assert [folder.name for folder, count in counts.items() if count > 20] == []


def test_the_code_is_plain():
    """Hold the habits that made it hard to read at their limits."""
    texts = [path.read_text(encoding="utf-8") for path in MODULES]
    nodes = [node for path in MODULES for node in nodes_of(path)]
    names = Counter(node.id for node in nodes if isinstance(node, ast.Name))
    assert names["Any"] <= 350
    assert sum(text.count("fmt: skip") for text in texts) <= 15
    choices = [node for node in nodes if isinstance(node, ast.IfExp)]
    assert [
        ast.unparse(choice)
        for choice in choices
        if sum(isinstance(node, ast.IfExp) for node in ast.walk(choice)) > 1
    ] == []
