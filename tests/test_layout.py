import ast
import doctest
import graphlib
import importlib
import subprocess
import sys

import pytest

from support import ROOT

LAYERS = ["linalg", "models", "inference", "calsolve"]
SOURCES = sorted(path for layer in LAYERS for path in (ROOT / layer).rglob("*.py"))
FOREIGN = {
    "linalg": {"numpyro", "arviz_base", "arviz_stats", "xarray", "matplotlib", "click"},
    "models": {"arviz_base", "arviz_stats", "xarray", "matplotlib", "click"},
    "inference": {"arviz_plots", "matplotlib", "click", "pathlib", "h5netcdf"},
    "calsolve": set(),
}


def violations(source, layer):
    names = []
    tree = ast.parse(source)
    for node in tree.body:  # any library may lend a name to an annotation
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            node.body = [line for line in node.body if "calsolve" in ast.unparse(line)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names]

    def allowed(name):
        top, second, *_ = [*name.split("."), ""]
        if top != "calsolve":
            return top != "" and top not in FOREIGN[layer]
        return LAYERS.index(second if second in LAYERS else "calsolve") <= LAYERS.index(layer)

    return [name for name in names if not allowed(name)]


def test_each_layer_imports_only_from_those_below():
    found = {p: violations(p.read_text("utf-8"), p.relative_to(ROOT).parts[0]) for p in SOURCES}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "line",
    ["import calsolve", "from calsolve import inference", "from .. import x", "import click"],
)
def test_the_layer_check_can_fail(line):
    assert violations(line, "models")


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(["calsolve", *(p for p in parts if p not in ("calsolve", "__init__"))])


def imports(source, modules):
    """The modules of ours that some source imports when it runs, inside its functions too."""
    tree, found = ast.parse(source), set()
    tree.body = [
        x for x in tree.body if "TYPE_CHECKING" not in ast.unparse(getattr(x, "test", ast.Pass()))
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            found |= {
                x if (x := f"{node.module}.{alias.name}") in modules else node.module
                for alias in node.names
            }
    return found & modules.keys()


def cycle(sources, group=lambda name: name):
    """A circle of imports among these modules, or among their groups."""
    graph = {}
    for name, source in sources.items():
        graph.setdefault(group(name), set()).update(
            {group(x) for x in imports(source, sources)} - {group(name)}
        )
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


TEXTS = {module_name(path): path.read_text("utf-8") for path in SOURCES}


def test_no_files_import_each_other():
    assert cycle(TEXTS) is None


def test_no_folders_of_inference_import_each_other():
    own = {name: text for name, text in TEXTS.items() if name.startswith("calsolve.inference.")}
    assert cycle(own, lambda name: name.split(".")[2]) is None


def test_the_check_for_circles_can_fail():
    assert cycle({"a.b": "def f():\n    from a import c", "a.c": "from a.b import f"})


def test_no_two_classes_share_a_name():
    names = [
        x.name
        for text in TEXTS.values()
        for x in ast.parse(text).body
        if isinstance(x, ast.ClassDef)
    ]
    assert [name for name in set(names) if names.count(name) > 1] == []


def test_docstring_examples():
    attempted = 0
    for path in SOURCES:
        if ">>>" in path.read_text("utf-8"):
            result = doctest.testmod(importlib.import_module(module_name(path)))
            assert result.failed == 0, path
            attempted += result.attempted
    assert attempted > 0


def loaded_after(code):
    script = f"{code}\nimport sys; print(*sorted({{m.split('.')[0] for m in sys.modules}}))"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_help_does_not_import_jax():
    code = "from calsolve.cli import main; main(['--help'], standalone_mode=False)"
    assert not loaded_after(code) & {"jax", "numpy"}


@pytest.mark.parametrize("imports", ["calsolve, jax", "jax, calsolve"])
def test_plain_solve_is_float64_and_light(imports):
    code = (
        f"import {imports}; assert jax.numpy.ones(1).dtype == 'float64'\n"
        "calsolve.solve(calsolve.linalg.poisson(4), [1] * 16, steps=2).error_interval()"
    )
    assert not loaded_after(code) & {"numpyro", "arviz_base", "arviz_stats", "matplotlib", "xarray"}


def test_a_concrete_solve_imports_no_jax_and_jax_still_works_after_it():
    code = (
        "import calsolve, sys; A = calsolve.linalg.poisson(4)\n"
        "for options in {}, {'method': 'gmres'}, {'calibration': 'radau', 'error_tol': 1e-3}:\n"
        "    repr(calsolve.solve(A, [1] * 16, preconditioner='jacobi', **options))\n"
        "import numpy as np, pyamg, scipy.sparse.linalg as spla; b = np.arange(16) - 7.5\n"
        "amg = pyamg.smoothed_aggregation_solver(A).aspreconditioner()\n"
        "for M in amg, spla.splu(A.tocsc()), lambda v: v / 4:\n"
        "    for name in 'probes', 'radau', 'adaptive', 'lookahead':\n"
        "        repr(calsolve.solve(A, b, preconditioner=M, calibration=name, method='cg'))\n"
        "for other in spla.aslinearoperator(A), lambda v: A @ v, 1j * A:\n"
        "    repr(calsolve.solve(other, b))\n"
        "repr(calsolve.solve(A - np.diag(A.sum(1)), b, nullspace=np.ones(16)))\n"
        "for method in 'minres', 'fom', 'bicg', 'bicgstab', 'gauss_seidel', 'two_grid':\n"
        "    repr(calsolve.solve(A, b, method=method))\n"
        "assert 'jax' not in sys.modules\n"
        "import jax; x = jax.jit(lambda b: calsolve.solve(A, b).mean)(jax.numpy.ones(16))\n"
        "assert x.dtype == 'float64' and abs(A @ x - 1).max() < 1e-4"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_importing_leaves_the_environment_alone():
    code = (
        "import os; os.environ.pop('JAX_COMPILATION_CACHE_DIR', None)\n"
        "before = dict(os.environ); import calsolve.cli.terminal, importlib.util\n"
        "calsolve.cli.terminal.keep_compiled_code(); importlib.util.find_spec('jax')\n"
        "assert dict(os.environ) == before\n"
        "import jax; assert jax.config.jax_enable_x64 and jax.config.jax_compilation_cache_dir"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
