import ast
import doctest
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


def test_docstring_examples():
    attempted = 0
    for path in SOURCES:
        if ">>>" in path.read_text("utf-8"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            name = ".".join(["calsolve", *(p for p in parts if p not in ("calsolve", "__init__"))])
            result = doctest.testmod(importlib.import_module(name))
            assert result.failed == 0, name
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
