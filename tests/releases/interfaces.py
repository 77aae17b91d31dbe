"""Describes the library, the commands and the config's options as facts."""

import dataclasses
import inspect
import re

import click

from sketchd import sketches
from sketchd.cli.main import main
from tests.releases.recorded import ROOT, read_json

_BOUNDS = ("minimum", "exclusiveMinimum", "maximum", "exclusiveMaximum")


def library():
    """Describes all that `sketchd.sketches` exports. Annotations are left out, because they name internal classes."""
    facts = {}
    for name in sketches.__all__:
        exported = getattr(sketches, name)
        facts[name] = "class" if inspect.isclass(exported) else "function" if callable(exported) else "value"
        if inspect.isclass(exported) and issubclass(exported, Exception):
            bases = [base for base in exported.__mro__[1:-1] if base.__module__ == "builtins"]
            facts |= {f"{name}: base class {base.__name__}": True for base in bases}
        elif callable(exported):
            facts |= _parameters(name, exported)
            facts |= _members(name, exported) if inspect.isclass(exported) else {}
    sketch = sketches.Sketch(sketches.Total())
    return facts | {f"Sketch.{name}": "attribute" for name in vars(sketch) if not name.startswith("_")}


def _members(owner, kind):
    """A field and a property are read alike, so one may become the other."""
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    facts = {}
    for name in (name for name in {*dir(kind), *fields} if not name.startswith("_")):
        member = getattr(kind, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        facts[f"{owner}.{name}"] = "method" if is_method else "attribute"
        facts |= _parameters(f"{owner}.{name}", member) if is_method else {}
    return facts


def _parameters(owner, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    facts = {f"{owner}(): requires": [p.name for p in named if p.default is p.empty]}
    for position, p in enumerate(parameters):
        subject = f"{owner}({p.name})"
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD, p.VAR_POSITIONAL):
            facts[f"{subject}: position"] = position
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY, p.VAR_KEYWORD):
            facts[f"{subject}: by keyword"] = True
        if p.default is not p.empty:
            facts[f"{subject}: default"] = p.default
    return facts


def commands(command=main, name="sketchd", parent=None):
    """Describes a command and those below it. An argument goes by its position, as users never write its name."""
    context = click.Context(command, parent, **command.context_settings)
    parameters = command.get_params(context)
    arguments = [p for p in parameters if isinstance(p, click.Argument)]
    spellings = [(f"argument {number}", p) for number, p in enumerate(arguments, 1)]
    spellings += [(flag, p) for p in parameters if isinstance(p, click.Option) for flag in p.opts + p.secondary_opts]
    facts = {name: "command", f"{name}: requires": [spelling for spelling, p in spellings if p.required]}
    for spelling, parameter in spellings:
        subject, about = f"{name} {spelling}", parameter.to_info_dict()
        facts[subject] = "flag" if about.get("is_flag") else "value"
        if about["multiple"] or about["nargs"] == -1:
            facts[f"{subject}: may be repeated"] = True
        if not (parameter.required or about.get("is_flag")):
            facts[f"{subject}: default"] = about["default"]
        if about["type"].get("allow_dash"):
            facts[f"{subject}: choice -"] = True
        facts |= {f"{subject}: choice {choice}": True for choice in about["type"].get("choices", ())}
        bounds = {"minimum": about["type"].get("min"), "maximum": about["type"].get("max")}
        facts |= {f"{subject}: {bound}": value for bound, value in bounds.items() if value is not None}
    for below in command.list_commands(context) if isinstance(command, click.Group) else ():
        facts |= commands(command.get_command(context, below), f"{name} {below}", context)
    return facts


def options():
    """Describes the config by its JSON Schema. An option goes by its path, so the schema's own names may change."""
    schema = read_json(ROOT / "config/sketchd.schema.json")
    return dict(_form("config", schema, schema["$defs"])) | dict(_documented_defaults())


def _form(path, form, definitions):
    if "$ref" in form:
        name = form["$ref"].rpartition("/")[2]
        if name not in definitions:  # a condition within a condition has nothing new
            return
        form, definitions = definitions[name], {other: one for other, one in definitions.items() if other != name}
    if form.get("pattern") == r"\$\{" or form.get("type") == "null":  # every option may be a variable, or empty
        return
    types = form.get("type", [])
    yield from ((f"{path}: type {kind}", True) for kind in ([types] if isinstance(types, str) else types))
    choices = form.get("enum", form.get("examples", ()) if path.endswith(".method") else ())
    yield from ((f"{path}: choice {choice}", True) for choice in choices)
    yield from ((f"{path}: {name}", form[name]) for name in ("default", *_BOUNDS) if name in form)
    if "properties" in form:
        yield f"{path}: requires", form.get("required", [])
    for name, option in form.get("properties", {}).items():
        yield f"{path}.{name}", "option"
        yield from _form(f"{path}.{name}", option, definitions)
    for other in form.get("anyOf", ()):
        yield from _form(path, other, definitions)
    for keyword, step in (("items", "[]"), ("additionalProperties", ".*")):
        if form.get(keyword):
            yield from _form(path + step, form[keyword], definitions)


def _documented_defaults():
    """The schema has no defaults of durations, addresses and paths, so they are read from the manual's tables."""
    for page in sorted((ROOT / "docs").rglob("*.md")):
        for table in re.findall(r"^\| Option \| Default \|.*\n((?:\|.*\n)+)", page.read_text(encoding="utf-8"), re.M):
            for name, default in re.findall(r"^\| `([\w.]+)`[^|`]*(?:`kafka`)? \| `([^`]+)` \|", table, re.M):
                yield f"{name}: documented default", default
