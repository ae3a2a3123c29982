"""Imports point down the table in CONTRIBUTING.md, and form no cycle."""

import ast
import graphlib
import re

from support import ROOT, run

LAYERS = [
    ["__main__"],
    ["cli"],
    ["studies"],
    ["pymatsolver"],
    ["adapters"],
    ["__init__", "solver", "amg", "ksp", "lanczos", "forms"],
    ["embedding"],
    ["transfer"],
    ["checkpoint"],
    ["iteration"],
    ["trust"],
    ["setup"],
    ["intake"],
    ["methods"],
    ["preconditioners"],
    ["analysis"],
    ["blocks"],
    ["bounds"],
    ["io"],
    ["gallery"],
    ["options", "result", "reason"],
    ["_base"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
PACKAGE = ROOT / "distbcg"
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def statements(node):
    """The imports that can run, those inside functions too."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from statements(child)


def imports(module):
    for node in statements(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for name in (alias.name for alias in node.names):
                choices = (*base, name), (*base, name, "__init__"), base, (*base, "__init__")
                target = next((choice for choice in choices if choice in MODULES), module)
                if target != module:
                    yield target
        else:
            assert "distbcg" not in ast.unparse(node), module


def test_imports_point_down():
    assert {module[0] for module in MODULES} == DEPTH.keys()
    assert [(a, b) for a in MODULES for b in imports(a) if DEPTH[b[0]] < DEPTH[a[0]]] == []


def test_there_is_no_cycle():
    graph = {module: set(imports(module)) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_bounds_know_neither_mpi_nor_petsc():
    for module, path in MODULES.items():
        if module[0] == "bounds":
            lines = " ".join(map(ast.unparse, statements(ast.parse(path.read_text())))).lower()
            assert "petsc" not in lines and "mpi" not in lines, module


def test_the_tests_that_run_under_qemu_need_neither_mpi_nor_petsc(tmp_path):
    paths = re.findall(r"tests/\S+\.py", (ROOT / "scripts/test-aarch64").read_text())
    (tmp_path / "without_mpi.py").write_text(
        "import sys, pytest\nsys.modules.update(mpi4py=None, petsc4py=None)\nsys.exit(pytest.main())"
    )
    done = run(tmp_path / "without_mpi.py", "--noconftest --collect-only -p no:pytest_mpi", *paths, cwd=ROOT)
    assert paths and done.returncode == 0, done.stdout


def test_attributes_are_made_in_the_constructor():
    def assigned(node):
        return {
            n.attr
            for n in ast.walk(node)
            if isinstance(n, ast.Attribute)
            and isinstance(n.ctx, ast.Store)
            and ast.unparse(n.value) == "self"
        }

    for module, path in MODULES.items():
        for cls in ast.parse(path.read_text()).body if module[0] in ("iteration", "trust") else ():
            if isinstance(cls, ast.ClassDef):
                made = [assigned(f) for f in cls.body if getattr(f, "name", "") == "__init__"]
                assert assigned(cls) == set().union(*made), (module, cls.name)


def test_no_module_touches_a_private_name_of_another():
    """A class may look into other objects of its own kind."""
    allowed = {"_replace", "_asdict", "_fields", "_native"}
    for module, path in MODULES.items():
        nodes = list(ast.walk(ast.parse(path.read_text())))
        uses = [n for n in nodes if isinstance(n, ast.Attribute) and re.match("_[a-z]", n.attr)]
        own = {n.attr for n in uses if ast.unparse(n.value) in ("self", "cls", "super()")}
        own |= {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {ast.unparse(n.target) for n in nodes if isinstance(n, ast.AnnAssign)}
        imported = {a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names}
        private = {n.attr for n in uses} - own | {name for name in imported if re.match("_[a-zA-Z]", name)}
        assert private <= allowed, module
