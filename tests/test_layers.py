"""Imports run one way."""

import ast

import pytest

from support import ROOT

MAY_IMPORT = {
    "grammar": (),
    "runtime": (),
    "networks": (),
    "compiler": ("grammar", "runtime"),
    "formats": ("grammar", "compiler", "runtime"),
    "analysis": ("compiler", "runtime", "simulation"),
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    allowed = {layer, "_errors", *MAY_IMPORT[layer]}
    files = list((ROOT / layer).rglob("*.py"))
    assert files
    for path in files:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            for top, *rest in (name.split(".") for name in names):
                assert top != "netc" or (rest and rest[0] in allowed), (path, rest)
