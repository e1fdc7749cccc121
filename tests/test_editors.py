"""What editors, type checkers and help() can see of the verbs."""

import dataclasses
import inspect
import pydoc
from pathlib import Path

import jedi
import pytest
import write_stub
import xarray as xr
from support import AR, panel

import xtvstarma as tv
from xtvstarma._forwarding import NOT_GIVEN
from xtvstarma._prepare.settings import Settings

HOLDERS = {"tv.Accessor(ds)": tv.Accessor, "tv.Accessor(ds).plot": tv.Plots}
METHODS = {
    f"{way}.{name}": member
    for way, holder in HOLDERS.items()
    for name, member in vars(holder).items()
    if inspect.isfunction(member) and not name.startswith("_")
}


def script(line):
    project = jedi.Project(Path(tv.__file__).parents[1])
    code = f"import xtvstarma as tv\nds = tv.datasets.irish_wind()\n{line}"
    return jedi.Script(code, project=project, environment=jedi.InterpreterEnvironment())


def test_the_stub_is_up_to_date():
    written = write_stub.STUB.read_text(encoding="utf-8")
    is_current = written == write_stub.stub_text()
    assert is_current, "Run `make stub`."


def test_jedi_sees_every_argument_and_docstring():
    calls = METHODS | {"tv.Accessor(ds).plot": tv.Plots.__call__}
    source = script("\n".join(f"{call}()" for call in calls))
    for line, (call, method) in enumerate(calls.items(), start=3):
        (found,) = source.get_signatures(line, len(call) + 1)
        assert [p.name for p in found.params] == list(inspect.signature(method).parameters)[1:]
        if call in METHODS:
            assert found.docstring(raw=True).strip() == inspect.getdoc(method)


def test_jedi_completes_options_and_knows_the_result():
    assert "transform=" in [x.name for x in script("tv.Accessor(ds).fill(trans").complete()]
    assert [x.name for x in script("fit = tv.Accessor(ds).fit()\nfit").infer()] == ["Dataset"]


def test_no_option_is_hidden():
    for call, method in METHODS.items():
        kinds = [p.kind for p in inspect.signature(method).parameters.values()]
        assert inspect.Parameter.VAR_KEYWORD not in kinds, f"Give forward the options of {call}."


@pytest.mark.parametrize("verb", ["regressors", "weights", "acf", "pacf", "test_whiteness"])
def test_the_options_shown_are_those_taken(verb):
    method = getattr(panel(3, 60, **AR).tvstarma, verb)
    shown = inspect.signature(method).parameters
    defaults = {field.name: field.default for field in dataclasses.fields(Settings)}
    passed_on = {name: defaults[name] for name, p in shown.items() if p.default is NOT_GIVEN}
    xr.testing.assert_identical(method(**passed_on), method(**dict.fromkeys(passed_on, NOT_GIVEN)))
    for name in set(defaults) - set(shown):
        with pytest.raises(TypeError, match=f"Unknown option '{name}'"):
            method(**{name: defaults[name]})


@pytest.mark.parametrize("kind", [xr.Dataset, xr.DataArray])
def test_help_on_the_class_lists_the_verbs(kind):
    assert {"fit", "fill", "plot"} <= set(dir(kind.tvstarma))
    page = pydoc.plain(pydoc.render_doc(kind.tvstarma))
    assert "The verbs of ``ds.tvstarma``" in page
    assert "Estimate each missing value" in page
    assert "fit(self, var" in page
