"""Imports point one way, families leave the device to primitives, and private names stay put."""

import ast
import graphlib
import sys
from pathlib import Path

import pytest

import torchrandvec as rv

PACKAGE = Path(rv.__file__).parent
MODULES = sorted(PACKAGE.glob("*/**/*.py"))
RUN_TIME = {"torch", "pyro", "numpy"} | set(sys.stdlib_module_names)
BUILDS_ON = {
    "matrix": {"vector"},
    "conjugate": {"matrix", "vector"},
    "frames": {"directional"},
    "copulas": {"marginals", "vector"},
    "missing": {"copulas", "marginals", "vector"},
    "methods": {"marginals", "vector"},
    "processes": {"vector"},
    "infer": {"conjugate", "copulas", "directional", "frames", "matrix", "vector"},
}
PRIMITIVES = {"core", "special"}
DEVICE_QUESTIONS = {"tuned", "on_host", "is_traced", "is_cpu", "is_cuda", "surely_finite"}


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0]


def nodes(path):
    return ast.walk(ast.parse(path.read_text()))


def root_of(node):
    while isinstance(node, ast.Attribute):
        node = node.value
    return getattr(node, "id", None)


def file_of(module):
    """The source of a module or a package, given as a path without a suffix."""
    found = [each for each in (module.with_suffix(".py"), module / "__init__.py") if each.exists()]
    return found[0] if found else None


def imported_files(path):
    """Imports inside functions and under `TYPE_CHECKING` count too."""
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            yield from (file_of(source / alias.name) or file_of(source) for alias in node.names)


def test_the_package_needs_only_torch_pyro_and_numpy():
    for path in MODULES:
        packages = set()
        for node in nodes(path):
            if isinstance(node, ast.Import):
                packages |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                packages.add(node.module.split(".")[0])
        assert packages <= RUN_TIME, path


def test_imports_point_one_way():
    for path in MODULES:
        layer = layer_of(path)
        below = {"core"} if layer in PRIMITIVES else PRIMITIVES | BUILDS_ON.get(layer, set())
        assert set(map(layer_of, imported_files(path))) <= below | {layer}, path


def test_no_files_import_each_other_in_a_circle():
    graph = {path: set(imported_files(path)) for path in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


@pytest.mark.parametrize("layer", sorted(set(map(layer_of, MODULES)) - PRIMITIVES))
def test_a_family_never_asks_which_device_it_is_on(layer):
    asked = {
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in MODULES
        if layer_of(path) == layer
        for node in nodes(path)
        if {getattr(node, field, None) for field in ("id", "attr", "name")} & DEVICE_QUESTIONS
    }
    assert asked == set()


@pytest.mark.parametrize("library", ["torch", "pyro"])
def test_private_names_are_used_in_one_module(library):
    users = {
        path.name
        for path in MODULES
        for node in nodes(path)
        if isinstance(node, ast.Attribute)
        and root_of(node) == library
        and node.attr.startswith("_")
        and not node.attr.startswith("__")
    }
    assert users <= {"private_torch.py"}
