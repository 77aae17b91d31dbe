"""Generates the config's JSON Schema, for editors. `python -m sketchd.config.schema` prints it."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from sketchd.config.compile.catalog import TYPES
from sketchd.config.model.settings import Settings

_VARIABLE = {"type": "string", "pattern": r"\$\{"}
_SCALARS = ["string", "number", "boolean"]
_CONDITION = {"$ref": "#/$defs/Condition"}
_ANNOTATIONS = ("description", "default")


class _Generator(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def normalize_name(self, name: str) -> str:
        """Keep the published names of the schema's definitions, whatever the classes are called."""
        return super().normalize_name(name).replace("SketchOptions", "Sketch").replace("TableOptions", "Table")

    def get_default_value(self, schema: Any) -> Any:
        """Leave out the defaults of durations, sizes and sections, which a file writes differently from the model."""
        default = super().get_default_value(schema)
        parsed = schema["schema"]["type"] == "function-plain"
        return default if isinstance(default, str | int | float) and not parsed else None


def json_schema() -> dict[str, Any]:
    """Build a schema that accepts all that the loader does. `sketchd check` applies the loader's further rules."""
    schema = Settings.model_json_schema(schema_generator=_Generator)
    for name in ("Sketch", "Table"):
        schema["$defs"][name]["title"] = name
    sketch = schema["$defs"]["Sketch"]["properties"]
    sketch["type"]["enum"] = list(TYPES)
    sketch["method"]["examples"] = sorted({method.name for kind in TYPES.values() for method in kind.methods})
    for section in (schema, *schema["$defs"].values()):
        section["properties"] = {name: _as_written(option) for name, option in section["properties"].items()}
        section["patternProperties"] = {"^x-": {}}
    sketch = schema["$defs"]["Sketch"]["properties"]
    sketch["by"]["anyOf"] += [{"type": "string"}, {"type": "array", "items": {"type": "string"}}]
    return {"$schema": _Generator.schema_dialect, **schema, "title": "sketchd config"}


def _as_written(option: dict[str, Any]) -> dict[str, Any]:
    """Widen an option's schema: it may also be empty or a variable, and a list may be one value."""
    notes = {name: option[name] for name in _ANNOTATIONS if option.get(name) is not None}
    own = {name: value for name, value in option.items() if name not in _ANNOTATIONS}
    forms = [_widened(form) for form in own.pop("anyOf", [own]) if form != {"type": "null"}]
    forms += [form["items"] for form in forms if form.get("type") == "array" and "$ref" not in form["items"]]
    examples = {"examples": own["examples"]} if "examples" in own else {}
    return {**notes, **examples, "anyOf": [*forms, _VARIABLE, {"type": "null"}]}


def _widened(form: dict[str, Any]) -> dict[str, Any]:
    """Widen one form of a value: text needs no quotes, a condition may be just its values, entries may be variables."""
    if form == _CONDITION:
        return {"anyOf": [form, {"type": [*_SCALARS, "null", "array"]}]}
    if form == {"type": "string"}:
        return {"type": _SCALARS}
    if form.get("type") in ("integer", "number"):  # YAML 1.1 takes 1e-2 for text
        return {**form, "type": [form["type"], "string"], "pattern": r"^[-+.0-9eE]+$|\$\{"}
    inner = {name: _widened(form[name]) for name in ("items", "additionalProperties") if form.get(name)}
    return form | inner


def schema_text() -> str:
    return json.dumps(json_schema(), indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    print(schema_text(), end="")
