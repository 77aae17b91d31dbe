"""Lets an option declare what editing it does to a sketch's stored state.

State is restored only into a sketch of equal definition. Every option of a sketch or a stream has one of the three
declarations below in its annotation, and both `Plan.definition` and the manual's table are derived from those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from sketchd.config.model.values import Section

if TYPE_CHECKING:
    from sketchd.config.compile.plan import Plan

S = TypeVar("S", bound=Section)

StoredForm = Callable[[Any, "Plan"], Any]
"""Turns an option's value into what the definition of one sketch holds for it."""


@dataclass(frozen=True)
class KeepsState:
    """Editing the option never changes the definition."""


@dataclass(frozen=True)
class ThroughMethod:
    """The option helps to choose or size the method. The definition holds only the method's name and layout."""

    when: str = "if the method or its size changes"
    """This completes the manual's sentence "Editing it empties the sketch …". If it is empty, that always holds."""


@dataclass(frozen=True)
class InDefinition:
    """The option is an entry of the definition.

    An entry that is None, False or empty is left out. The default of a new option must give such an entry, or the
    release that adds it would empty every stored sketch.
    """

    form: StoredForm = lambda value, plan: value
    key: str | None = None
    """Names the entry. The default is the name of the option's attribute."""
    when: str = ""
    """This completes the manual's sentence "Editing it empties the sketch …". If it is empty, that always holds."""


StateEffect = KeepsState | ThroughMethod | InDefinition


def state_effects(model: type[Section]) -> dict[str, StateEffect]:
    """Return each option's declaration, by attribute name. Raises TypeError unless every option has exactly one."""
    effects = {}
    for name, field in model.model_fields.items():
        declared = [note for note in field.metadata if isinstance(note, StateEffect)]
        if len(declared) != 1:
            raise TypeError(f"annotate {model.__name__}.{name} with one of KeepsState, ThroughMethod and InDefinition")
        effects[name] = declared[0]
    return effects


def declares_state_effects(model: type[S]) -> type[S]:
    """Decorate a model, so that the import fails if one of its options lacks a declaration."""
    state_effects(model)
    return model
