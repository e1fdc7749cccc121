import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import xtvstarma as tv

ROOT = Path(tv.__file__).parent
LAYERS = ["_plotting", "_analysis", "_fitting", "_blocks", "_io", "_panel", "weights", "_core"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level != 1:
            yield from [node.module.split(".")[0]] if node.module else (x.name for x in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    banned = {"xtvstarma", "_accessor", *LAYERS[: LAYERS.index(layer)]}
    banned |= {"xarray", "dask"} if layer == "_core" else set()
    found = {name for path in (ROOT / layer).glob("*.py") for name in imported(path)}
    assert "numpy" in found
    assert not found & banned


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
