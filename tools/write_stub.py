"""Write xtvstarma/_accessor.pyi, from which editors and type checkers learn the verbs.

The accessor's methods are made when it is imported, so tools that only read source cannot see
them. The stub spells out each one's arguments and docstring. Run ``make stub`` after changing a
verb's signature or docstring, or a field of ``Settings``; a test fails until you do.
"""

import ast
import builtins
import inspect
import textwrap
from importlib.util import resolve_name
from pathlib import Path

from xtvstarma import _accessor, _forwarding
from xtvstarma._prepare import settings

STUB = Path(_accessor.__file__).with_suffix(".pyi")
HEADER = "# Written by tools/write_stub.py. Do not edit it: change the verb, and run `make stub`."


def bindings(module):
    """For each name in a module, the statement that imports it from its origin."""
    found = {name: f"from {module.__name__} import {name}" for name in vars(module)}
    for node in ast.walk(ast.parse(inspect.getsource(module))):
        if isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), module.__package__)
            start = f"from {origin} import"
        elif isinstance(node, ast.Import):
            start = "import"
        else:
            continue
        for alias in node.names:
            found[alias.asname or alias.name] = f"{start} {ast.unparse(alias)}"
    return found


def names_in(annotation):
    nodes = ast.walk(ast.parse(annotation))
    return {node.id for node in nodes if isinstance(node, ast.Name)} - set(dir(builtins))


def argument(parameter):
    text = f"{parameter.name}: {parameter.annotation}"
    if parameter.default is parameter.empty:
        return text
    is_literal = isinstance(parameter.default, str | int | float | tuple | None)
    return f"{text} = {repr(parameter.default) if is_literal else '...'}"


def docstring(documented):
    return f'r"""{inspect.getdoc(documented)}\n"""'


def method(name, function):
    signature = inspect.signature(function)
    _, *parameters = signature.parameters.values()
    positional = [argument(p) for p in parameters if p.kind != p.KEYWORD_ONLY]
    keywords = [argument(p) for p in parameters if p.kind == p.KEYWORD_ONLY]
    arguments = ["self", *positional, *(["*", *keywords] if keywords else [])]
    lines = "".join(f"    {text},\n" for text in arguments)
    body = textwrap.indent(docstring(function), "    ")
    return f"def {name}(\n{lines}) -> {signature.return_annotation}:\n{body}"


def methods(holder):
    """The name and the function of each method and property."""
    members = {"__init__": holder.__init__} | vars(holder)
    functions = {name: getattr(member, "fget", member) for name, member in members.items()}
    return {name: x for name, x in functions.items() if inspect.isfunction(x)}


def class_text(holder):
    parts = [docstring(holder)]
    for name, function in methods(holder).items():
        decorator = "@property\n" if isinstance(getattr(holder, name), property) else ""
        parts.append(decorator + method(name, function))
    return f"class {holder.__name__}:\n" + textwrap.indent("\n\n".join(parts), "    ")


def imports(holders):
    """An option's type is looked up in every verb's module, since verbs pass options on."""
    functions = [x for holder in holders for x in methods(holder).values()]
    needed = set()
    for signature in map(inspect.signature, functions):
        _, *parameters = signature.parameters.values()
        for annotation in (signature.return_annotation, *(p.annotation for p in parameters)):
            needed |= names_in(annotation)
    modules = {settings, _forwarding, *(inspect.getmodule(inspect.unwrap(x)) for x in functions)}
    known = [bindings(module) for module in modules]
    lines = []
    for name in needed - {holder.__name__ for holder in holders}:
        origins = {table[name] for table in known if name in table}
        if len(origins) != 1:
            raise SystemExit(f"The type {name} needs one origin, and has {sorted(origins)}.")
        lines += origins
    return "\n".join(sorted(lines))


def stub_text():
    holders = [_accessor.Accessor, _accessor.Plots]
    return "\n\n".join([HEADER, imports(holders), *map(class_text, holders)]) + "\n"


if __name__ == "__main__":
    STUB.write_text(stub_text(), encoding="utf-8", newline="\n")
