"""The layers import one way, and the public names stay as they were released."""

import ast
from pathlib import Path

import pytest

import airkrige as ak

ROOT = Path(__file__).parents[1]
LAYERS = ["data", "models", "inference", "evaluation", "interface"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_no_layer_imports_one_above_it_or_dask(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    names = {(path.name, name) for path in (ROOT / layer).rglob("*.py") for name in imported(path)}
    assert names
    for file, name in names:
        package, _, rest = name.partition(".")
        assert package not in ("dask", "distributed"), file
        assert package != "airkrige" or rest.partition(".")[0] in allowed, (file, name)


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in ak.__all__:
        assert getattr(ak, name).__doc__, name
        assert f"`{name}" in manual, name
    for name in ak.plots.__all__:
        assert f"`{name}" in manual, name
