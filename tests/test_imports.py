"""Imports run one way: between modules, and between the packages of docs/architecture.md."""

import ast
import graphlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A package may import those before it.
ORDER = [
    *("migrations", "host", "runtime", "reference", "backends", "kernels", "ops", "samples"),
    *("models", "rewrite", "serving", "data", "training", "study", "integrations", "bench", "cli"),
]


def module_name(path):
    name = path.relative_to(ROOT).with_suffix("").as_posix().removesuffix("/__init__")
    return name.replace("kernels/triton", "tsfast/kernels").replace("/", ".")


FILES = {module_name(x): x for x in [*ROOT.glob("tsfast/**/*.py"), *ROOT.glob("kernels/**/*.py")]}


def statements(node):
    """All that may run, also inside functions."""
    if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from statements(child)


def imported_by(module):
    for node in statements(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = module_name(FILES[module].with_name("__init__.py")) if node.level else None
            source = ".".join(filter(None, (package, node.module)))
            for alias in node.names:
                yield name if (name := f"{source}.{alias.name}") in FILES else source


IMPORTS = {module: set(imported_by(module)) & set(FILES) - {module} for module in FILES}


def test_no_module_imports_itself_through_others():
    assert "tsfast.ops.core.planned" in IMPORTS["tsfast.ops.spectral"]
    graphlib.TopologicalSorter(IMPORTS).prepare()  # its error lists the cycle


def test_a_package_imports_only_those_below_it():
    def level(module):
        package = module.split(".")[1:2]
        return ORDER.index(*package) if package and package[0] in ORDER else None

    pairs = [(a, b) for a in IMPORTS for b in IMPORTS[a] if None not in (level(a), level(b))]
    assert [(a, b) for a, b in pairs if level(b) > level(a)] == []


def test_the_ops_need_torch_alone_and_the_clone_hides_no_package():
    program = """
import importlib.machinery, sys, tsfast.ops
unwanted = {"pandas", "triton", "matplotlib", "safetensors", "torch._dynamo", "tsfast.rewrite"}
assert not unwanted & set(sys.modules)
assert importlib.machinery.PathFinder.find_spec("kernels", ["."]).origin is None
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_the_triton_kernels_work_as_a_copy_under_another_name(tmp_path):
    pytest.importorskip("triton")
    shutil.copytree(ROOT / "kernels" / "triton", tmp_path / "my_kernels")
    program = """
import sys, torch, tsfast.reference
from my_kernels.spectral import spectral_modulate_forward
x, weight, bank = torch.randn(2, 12, 3), torch.randn(12), torch.randn(4, 3, 7)
index, y = torch.tensor([[1], [3]]), torch.empty_like(x)
spectral_modulate_forward(x, weight, [bank], index, y)
torch.testing.assert_close(y, tsfast.reference.spectral_modulate(x, [bank], index, weight))
assert "tsfast.kernels" not in sys.modules
"""
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path, env=environment)
