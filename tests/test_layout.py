"""The wheel holds the whole source, and the manual every public name. `.ci/layers` checks the imports."""

import ast
import tomllib
from pathlib import Path

import airkrige as ak

ROOT = Path(__file__).parents[1]
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]


def source_files():
    """Return each file of the source, with the package that its folder is or would be."""
    return {
        path: ".".join([package, *path.parent.relative_to(ROOT / folder).parts])
        for package, folder in SETUP["package-dir"].items()
        for path in (ROOT / folder).rglob("[!.]*")
        if path.is_file() and "__pycache__" not in path.parts
    }


def test_pyproject_lists_every_package():
    files = source_files()
    packages = {package for path, package in files.items() if path.suffix == ".py"}
    assert packages == set(SETUP["packages"])
    assert packages == {package for path, package in files.items() if path.name == "__init__.py"}


def test_pyproject_lists_every_file_that_is_not_python():
    files = source_files()
    folders = {package: path.parent for path, package in files.items()}
    listed = {
        path
        for wanted, patterns in SETUP["package-data"].items()
        for folder in (folders.values() if wanted == "*" else [folders[wanted]])
        for pattern in patterns
        for path in folder.glob(pattern)
    }
    assert not {path for path in files if path.suffix != ".py"} - listed


def test_only_the_command_line_swaps_the_warning_filters():
    """They are the whole process's, so anything that may run on a thread uses `base.errors` instead."""
    trees = {path: ast.parse(path.read_bytes()) for path in source_files() if path.suffix == ".py"}
    users = {
        path.relative_to(ROOT).as_posix()
        for path, tree in trees.items()
        for node in ast.walk(tree)
        if "catch_warnings" in (getattr(node, "attr", None), getattr(node, "id", None))
    }
    assert users == {"interface/cli/app.py"}


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in ak.__all__:
        assert getattr(ak, name).__doc__, name
        assert f"`{name}" in manual, name
    for name in ak.plots.__all__:
        assert f"`{name}" in manual, name
