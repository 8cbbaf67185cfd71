"""The package stays easy to find one's way in."""

import ast
import collections
import tomllib

from tests.support import ROOT

PACKAGE = ROOT / "jaxmc"
NODES = [node for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]


def test_few_loose_modules_small_folders_and_few_layers():
    files = collections.Counter(path.parent for top in (PACKAGE, ROOT / "tests") for path in top.rglob("*.py"))
    assert files[PACKAGE] <= 3
    assert max(files.values()) <= 20
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"]["contracts"]
    assert len(contracts[0]["layers"]) <= 8


def test_no_two_classes_share_a_name():
    names = collections.Counter(node.name.lstrip("_") for node in NODES if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


def test_every_abstract_method_states_its_contract():
    functions = [node for node in NODES if isinstance(node, ast.FunctionDef)]
    abstract = [node for node in functions if "abc.abstractmethod" in map(ast.unparse, node.decorator_list)]
    assert abstract
    assert not [node.name for node in abstract if not ast.get_docstring(node)]
