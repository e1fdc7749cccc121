import ast
import inspect
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import xtvstarma as tv

ROOT = Path(tv.__file__).parent
# From the top down. Each may import only from those after it.
LAYERS = [
    "_accessor", "_forwarding", "_each_member", "_plotting", "_describe", "_check", "_memory",
    "_mend", "_homogenize", "_forecast", "_simulate", "_fit", "_format", "_observation_types",
    "_rain", "_observation", "_local", "_estimators", "_prepare", "_motion", "_model", "_blocks",
    "_io", "_panel", "weights", "_numerics",
]  # fmt: skip


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in ROOT.rglob("*.py")}


def imported(name):
    """Every module that this one imports, wherever in the file it does."""
    path = MODULES[name]
    package = name if path.stem == "__init__" else name.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for inner in (f"{source}.{alias.name}" for alias in node.names):
                yield inner if inner in MODULES else source


def top_name(module):
    """The layer of one of our modules, or the name of another library."""
    return module.removeprefix("xtvstarma").lstrip(".").split(".")[0]


def test_every_module_has_a_layer():
    assert {top_name(name) for name in MODULES} == {"", "_version", "datasets", *LAYERS}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    members = [name for name in MODULES if top_name(name) == layer]
    ours = {x for name in members for x in imported(name) if x.startswith("xtvstarma")}
    assert ours
    assert not set(map(top_name, ours)) & {"", *LAYERS[: LAYERS.index(layer)]}


# Beside the folders that hold nothing but arithmetic, these are the subjects' own.
ARITHMETIC = (
    "_numerics.", "_model.", "_estimators.", "_local.station_sums", "_local.field_",
    "_local.own_effects", "_local.oscillations", "_rain.climate", "_rain.sampler",
    "_check.covariances", "_homogenize.contrasts", "_homogenize.partition",
    "_homogenize.step_search", "_homogenize.annual_phases", "_homogenize.timing",
    "_mend.comparison", "_mend.fault_checks", "_mend.quadratic_form",
    "_mend.conditioning", "_mend.fault_runs", "_mend.gauge_checks", "_mend.stretch_checks",
    "_motion.", "_memory.lines", "_memory.autocorrelation", "_memory.change_maps",
)  # fmt: skip


@pytest.mark.parametrize("prefix", ARITHMETIC)
def test_the_arithmetic_takes_plain_arrays(prefix):
    members = [name for name in MODULES if name.startswith(f"xtvstarma.{prefix}")]
    found = {other for name in members for other in imported(name)}
    found.discard("dask.system")  # which only counts the cores
    assert "numpy" in found
    assert not set(map(top_name, found)) & {"xarray", "dask"}


def test_no_imports_run_in_a_circle():
    graph = {name: set(imported(name)) & set(MODULES) for name in MODULES}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def asks_whether_it_rains(name):
    """By the transform's name, or by importing a module of rain's own."""
    nodes = ast.walk(ast.parse(MODULES[name].read_text(encoding="utf-8")))
    named = any(isinstance(node, ast.Constant) and node.value == "rain" for node in nodes)
    return named or any(top_name(other) == "_rain" for other in imported(name))


def test_few_files_outside_its_own_ask_whether_it_rains():
    """The others go through ``Observation``. The readers know "rain" only as a column's heading."""
    outside = [
        name
        for name in MODULES
        if top_name(name) not in ("_rain", "_io") and not name.endswith(".rain")
    ]
    asking = [name for name in outside if asks_whether_it_rains(name)]
    assert "xtvstarma._observation_types" in asking
    assert len(asking) <= 4, asking


def test_kernels_import_only_what_their_cache_is_named_by():
    kernels = {name for name in MODULES if name.startswith("xtvstarma._numerics.kernels")}
    kernels.remove("xtvstarma._numerics.kernels.choice")  # which is never compiled
    found = {other for name in kernels for other in imported(name) if other in MODULES}
    assert found - kernels == {f"xtvstarma._numerics.{x}" for x in ("buffers", "progress")}


def test_editing_a_helper_compiles_the_kernels_afresh(tmp_path):
    copy = shutil.copytree(ROOT, tmp_path / ROOT.name, ignore=shutil.ignore_patterns("__pycache__"))
    program = (
        "import numpy as np; from xtvstarma._numerics.kernels.lags import weighted_columns as f\n"
        "out = np.zeros((1, 8)); f(np.ones((1, 1, 8)), np.zeros(1, int), np.ones((1, 8)), out)\n"
        "print(out[0, 0])"
    )

    def answer():
        return float(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path))

    assert answer() == 1
    helper = copy / "_numerics" / "kernels" / "simd.py"
    source = helper.read_text(encoding="utf-8")
    helper.write_text(source.replace("args[1], args[2]]", "args[1], args[1]]"), encoding="utf-8")
    assert answer() == 2


def test_importing_loads_nothing_heavy_and_changes_no_filter():
    program = (
        "import sys, warnings, xarray; before, filters = set(sys.modules), list(warnings.filters)\n"
        "import xtvstarma; assert filters == warnings.filters; print(*set(sys.modules) - before)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    heavy = {"numba", "matplotlib", "geopandas", "pyproj", "dask.array", "pywt", "scipy.sparse"}
    assert not heavy & set(loaded.stdout.split())


def public():
    for module in (tv, tv.weights, tv.datasets):
        yield from ((name, getattr(module, name)) for name in module.__all__)
    for holder in (tv.Accessor, tv.Plots):
        yield from ((f"{holder.__name__}.{k}", v) for k, v in vars(holder).items() if k[0] != "_")


def test_everything_public_has_an_example():
    assert [name for name, x in public() if callable(x) and ">>>" not in x.__doc__] == []


def test_the_released_interface_is_kept():
    """Each line is a name and its arguments. A release may add lines, and arguments at the end."""

    def arguments(x):
        found = inspect.signature(x).parameters.values()
        return [
            f"{p.name}{'=' * (p.kind is p.KEYWORD_ONLY)}" for p in found if p.kind != p.VAR_KEYWORD
        ]

    now = {name: arguments(x) for name, x in public() if callable(x) and x is not tv.FitWarning}
    for line in Path(__file__).with_name("data").joinpath("interface.txt").read_text().splitlines():
        name, *kept = line.split()
        positional = [x for x in kept if not x.endswith("=")]
        assert now[name][: len(positional)] == positional
        assert set(kept) <= set(now[name])
