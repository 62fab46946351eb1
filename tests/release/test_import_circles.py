"""No file of the package imports itself by way of others, even inside a function or under TYPE_CHECKING."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest

from bus.text import syntax
from tests.support.service import ROOT


def circle_in(package):
    files = {
        ".".join(file.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): file
        for file in package.rglob("*.py")
    }
    imports = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(syntax.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imports[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                folder = file.relative_to(package.parent).parts[: -node.level] if node.level else ()
                source = ".".join(filter(None, [*folder, node.module]))
                imports[name] |= {f"{source}.{a.name}" if f"{source}.{a.name}" in files else source for a in node.names}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_the_package_has_no_import_circle():
    assert circle_in(ROOT / "bus") is None


@pytest.mark.parametrize(
    "back",
    [
        "import shop.a",
        "from shop import a",
        "from . import a",
        "from .a import A",
        "def later():\n    from shop.a import A",
        "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    from shop.a import A",
    ],
)
def test_a_circle_is_found_however_it_is_written(tmp_path, back):
    (package := tmp_path / "shop").mkdir()
    for name, source in {"__init__": "", "a": "from shop.b import B", "b": "import shop.c", "c": back}.items():
        (package / f"{name}.py").write_text(source)
    assert set(circle_in(package)) == {"shop.a", "shop.b", "shop.c"}
