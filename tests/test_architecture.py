"""Imports point one way, and the core needs no extra."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "lqoid"

# A part may import from its own line and from those above it.
LAYERS = [
    {"_version"},
    {"_support"},
    {"system"},
    {"samples"},
    {"quadbt", "data"},
    {"fit", "io"},
    {"estimator"},
    {"preprocessing"},
    {"metrics", "model_selection", "plotting", "datasets", "exchange", "experiments"},
    {"__init__"},
    {"cli", "__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
CORE = {"joblib", "numpy", "pandas", "scipy", "sklearn", "threadpoolctl", "xarray"}
EXTRAS = "matplotlib h5py h5netcdf netCDF4 openpyxl skrf dask distributed zarr tqdm control pymor"
SOURCES = sorted(PACKAGE.rglob("*.py"))


def part_of(source):
    return source.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(source):
    """Give the full name of everything imported, inside functions too."""
    for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{source} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def parts_used(source):
    names = (name.split(".") for name in imports(source))
    parts = {[*name, ""][1] for name in names if name[0] == "lqoid"}
    return {part if part in LEVEL else "__init__" for part in parts} - {part_of(source)}


def test_each_part_has_a_layer():
    assert {part_of(source) for source in SOURCES} == set(LEVEL)


def test_imports_point_up():
    downward = [
        f"{source.relative_to(PACKAGE)} imports {part}"
        for source in SOURCES
        for part in parts_used(source)
        if LEVEL[part] > LEVEL[part_of(source)]
    ]
    assert not downward


def test_parts_of_one_layer_form_no_cycle():
    graph = graphlib.TopologicalSorter()
    for source in SOURCES:
        graph.add(part_of(source), *parts_used(source))
    assert set(graph.static_order()) == set(LEVEL)


@pytest.mark.parametrize("part", ["samples", "quadbt", "fit"])
def test_the_numerical_layers_know_neither_xarray_nor_sklearn(part):
    sources = [source for source in SOURCES if part_of(source) == part]
    assert not {name.split(".")[0] for s in sources for name in imports(s)} & {"xarray", "sklearn"}
    assert not set().union(*map(parts_used, sources)) & {"data", "io"}


def test_a_package_is_entered_through_its_init():
    inner = [
        f"{source.relative_to(PACKAGE)} imports {name}"
        for source in SOURCES
        for name in imports(source)
        if name.startswith("lqoid.") and name.count(".") > 2
        if name.split(".")[1] != part_of(source)
    ]
    assert not inner


def test_modules_form_no_cycle():
    modules = {".".join(s.relative_to(PACKAGE.parent).with_suffix("").parts): s for s in SOURCES}
    graph = graphlib.TopologicalSorter()
    for module, source in modules.items():
        names = {part for name in imports(source) for part in (name, name.rpartition(".")[0])}
        graph.add(module, *(names & set(modules)))
    assert set(graph.static_order()) == set(modules)


def test_only_the_core_is_imported_directly():
    allowed = CORE | set(sys.stdlib_module_names) | {"lqoid"}
    foreign = [
        f"{source.relative_to(PACKAGE)} imports {name}"
        for source in SOURCES
        for name in imports(source)
        if name.split(".")[0] not in allowed
    ]
    assert not foreign


def test_no_private_name_of_the_core_is_imported():
    names = {name for source in SOURCES for name in imports(source)}
    assert not [name for name in names if name.split(".")[0] in CORE and "._" in name]


def run_python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_loads_no_extra():
    modules = ", ".join(f"lqoid.{part}" for part in LEVEL if not part.startswith("_"))
    loaded = run_python(f"import sys, {modules}; print(*sys.modules)").split()
    assert "lqoid.plotting" in loaded
    assert not set(loaded) & set(EXTRAS.split())


def test_the_main_job_runs_without_the_extras():
    code = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS.split()}))  # None makes an import fail
import numpy as np, lqoid, lqoid.plotting
data = lqoid.sample_frequency(lqoid.datasets.make_random_system(2), np.logspace(-1, 1, 20))
model = lqoid.QuadBTEstimator().fit(data)
print(model.r_)
try:
    lqoid.plotting.fit_report(model, data)
except ImportError as error:
    print(error)
"""
    order, message = run_python(code).splitlines()
    assert order == "2"
    assert "'plot' extra" in message
