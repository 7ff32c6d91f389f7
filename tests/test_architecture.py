"""Imports run one way, and `--help` needs none of the heavy libraries."""

import ast
import graphlib
import subprocess
import sys
from functools import cache
from pathlib import Path

import fem_diffusion

PACKAGE = Path(fem_diffusion.__file__).parent
STAGES = [
    "geometry",
    "study",
    "results",
    "readers",
    "mesh",
    "kernels",
    "fem",
    "model",
    "likelihood",
    "batch",
    "inference",
    "predict",
    "simulate",
    "design",
    "diagnose",
    "abundance",
    "census",
    "report",
    "api",
    "cli",
    "r",
]


def import_statements(node, in_plot=False):
    """Also those inside functions and for types alone, each with whether it stands in a result's `plot`."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node, in_plot
    in_plot = in_plot or (isinstance(node, ast.FunctionDef) and node.name.startswith("plot"))
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):  # an expression holds no statement
            yield from import_statements(child, in_plot)


@cache
def imports_in(path):
    return list(import_statements(ast.parse(path.read_text("utf-8"))))


def imported(path, *, drawing=False):
    """All that a file imports. A result's `plot` counts if `drawing`."""
    for node, in_plot in imports_in(path):
        if drawing or not in_plot:
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def stage(name):
    return STAGES.index(name) if name in STAGES else -1


def test_every_folder_is_a_stage():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(STAGES)


def test_a_module_imports_only_from_its_own_stage_and_earlier_ones():
    backwards = [
        (str(path.relative_to(PACKAGE)), name)
        for path in PACKAGE.rglob("*.py")
        if path not in (PACKAGE / "__init__.py", PACKAGE / "__main__.py")
        for name in imported(path)
        if name.startswith("fem_diffusion.") and stage(name.split(".")[1]) > stage(path.relative_to(PACKAGE).parts[0])
    ]
    assert backwards == []


def test_help_imports_nothing_heavy():
    line = [sys.executable, "-X", "importtime", "-m", "fem_diffusion", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    loaded = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert "fem_diffusion.cli" in loaded
    assert not loaded & {"numpy", "scipy", "pandas", "numba", "shapely", "h5py", "matplotlib"}


def import_graph():
    """For each module, those of the package that it imports. A package stands for its `__init__.py`."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        names = imported(path, drawing=True)
        graph[module] = {name if name in paths else name.rpartition(".")[0] for name in names} & paths.keys()
    return graph


def test_no_import_is_relative():
    nodes = (node for path in PACKAGE.rglob("*.py") for node, _ in imports_in(path))
    assert not any(isinstance(node, ast.ImportFrom) and node.level for node in nodes)


def test_no_modules_import_each_other_in_a_circle():
    graph = import_graph()
    graph["fem_diffusion.api.fit"].remove("fem_diffusion.api.study")  # `Study` and `Fit` may name each other
    graph = {module: names - {module} for module, names in graph.items()}
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError, which names the circle


def test_the_way_to_a_fit_imports_only_what_it_needs():
    code = "import sys, fem_diffusion.cli, fem_diffusion.api.study; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    needless = {"scipy.stats", "matplotlib", "jinja2", "arviz", "nutpie", "dask", "rasterio", "fem_diffusion.census"}
    assert "fem_diffusion.inference.fit" in loaded
    assert not needless.intersection(loaded)
