"""Data flows one way, and so do imports. Only one file uses what torch keeps private."""

import ast
import functools
import graphlib
import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parents[2]
SOURCES = {
    ".".join(file.relative_to(package.parent).with_suffix("").parts): ast.parse(file.read_bytes())
    for package in (ROOT / "unsim_torch", ROOT / "kernels" / "unsim_kernels")
    for file in package.rglob("*.py")
}
GUARDED = "unsim_torch._bridge.private"


def imports(tree):
    """(what it is called here, its full name) of every import, also inside functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((a.asname or a.name.split(".")[0], a.name) for a in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            yield from ((a.asname or a.name, f"{node.module}.{a.name}") for a in node.names)


def within(name, packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def ours(names):
    return [f"unsim_torch.{name}" for name in names.split()]


def importers(packages):
    return {
        module
        for module, tree in SOURCES.items()
        if any(within(name, packages) for _, name in imports(tree))
    }


@pytest.mark.parametrize(
    ("imported", "allowed"),
    [
        (["torch", "unsim_torch"], ["unsim_torch"]),
        (["jax", "jaxlib"], ["unsim_kernels", *ours("_bridge")]),
        (ours("io"), ours("__init__ io datasets cli plot")),
        (ours("nn losses"), ours("__init__ nn fit cli envs")),
        (ours("fit"), ours("__init__ fit cli plot")),
        (ours("cli"), ours("__main__ cli")),
    ],
    ids=lambda packages: packages[0],
)
def test_who_may_import_what(imported, allowed):
    found = importers(imported)
    assert found
    assert [module for module in found if not within(module, allowed)] == []


def test_the_core_and_the_scenario_import_only_each_other():
    core = ours("_core scenario")
    used = {name for m, tree in SOURCES.items() if within(m, core) for _, name in imports(tree)}
    used.remove("torch.OutOfMemoryError")  # Callers catch this class when a GPU is full.
    project = ["unsim_torch", "unsim_kernels", "torch"]
    assert [name for name in used if within(name, project) and not within(name, core)] == []


def test_no_imports_go_in_a_circle():
    """Those inside functions and those for type checkers count too."""
    modules = {name.removesuffix(".__init__"): tree for name, tree in SOURCES.items()}
    graph = {
        module: {name if name in modules else name.rpartition(".")[0] for _, name in imports(tree)}
        for module, tree in modules.items()
    }
    assert "unsim_kernels.rules" in graph["unsim_kernels.layout.clock"]
    graphlib.TopologicalSorter(graph).prepare()


@functools.cache
def private_members():
    """Of tensors and modules, but for names that the project defines for itself."""
    own = {
        node.name if isinstance(node, ast.FunctionDef) else node.attr
        for tree in SOURCES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
        or (isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store))
    }
    names = {*dir(torch.Tensor), *dir(torch.nn.Module())}
    return {name for name in names - own if re.match("_[^_]", name)}


def private_uses(tree):
    from_torch = {here: name for here, name in imports(tree) if within(name, ["torch"])}
    paths = list(from_torch.values()) + [n for _, n in imports(tree) if within(n, ["torch"])]
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            path = ast.unparse(node)
            if re.fullmatch(r"[\w.]+", path) and path.split(".")[0] in from_torch:
                paths.append(path)
            elif node.attr in private_members():
                paths.append(f".{node.attr}")
        elif isinstance(node, ast.Constant) and re.match(r"torch[\w.:]*$", str(node.value)):
            paths.append(node.value)
    return sorted({path for path in paths if re.search(r"[.:]_[^_]", path)})


def test_only_the_guarded_file_uses_private_names_of_torch():
    found = {module: uses for module, tree in SOURCES.items() if (uses := private_uses(tree))}
    assert found.pop(GUARDED)
    assert found == {}


@pytest.mark.parametrize(
    "code",
    [
        "import torch; torch._C.anything()",
        "import torch._dynamo",
        "from torch.utils import _pytree",
        "from torch.autograd import forward_ad as ad; ad._set_fwd_grad_enabled(True)",
        "x._is_zerotensor()",
        "module._parameters",
    ],
)
def test_a_private_name_is_noticed(code):
    assert private_uses(ast.parse(code))
