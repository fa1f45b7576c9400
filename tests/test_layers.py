"""Imports point one way, and torch's private names stay in one module."""

import ast
import sys
from pathlib import Path

import pytest

import torchrandvec as rv

PACKAGE = Path(rv.__file__).parent
MODULES = sorted(PACKAGE.glob("*/*.py"))
RUN_TIME = {"torch", "pyro", "numpy"} | set(sys.stdlib_module_names)
BUILDS_ON = {
    "matrix": {"vector"},
    "conjugate": {"matrix", "vector"},
    "copulas": {"vector"},
    "methods": {"copulas", "vector"},
    "processes": {"vector"},
}


def allowed(layer):
    below = {"core"} if layer in ("core", "special") else {"core", "special"}
    return below | BUILDS_ON.get(layer, set())


def nodes(path):
    return ast.walk(ast.parse(path.read_text()))


def root_of(node):
    while isinstance(node, ast.Attribute):
        node = node.value
    return getattr(node, "id", None)


def test_imports_point_one_way():
    for path in MODULES:
        layers, packages = set(), set()
        for node in nodes(path):
            if isinstance(node, ast.Import):
                packages |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                packages.add(node.module.split(".")[0])
            elif isinstance(node, ast.ImportFrom) and node.level == 2:
                names = [node.module] if node.module else [alias.name for alias in node.names]
                layers |= {name.split(".")[0] for name in names}
        assert packages <= RUN_TIME, path
        assert layers <= allowed(path.parent.name), path


@pytest.mark.parametrize("library", ["torch", "pyro"])
def test_private_names_are_used_only_in_compat(library):
    users = {
        path.name
        for path in MODULES
        for node in nodes(path)
        if isinstance(node, ast.Attribute)
        and root_of(node) == library
        and node.attr.startswith("_")
        and not node.attr.startswith("__")
    }
    assert users <= {"compat.py"}
