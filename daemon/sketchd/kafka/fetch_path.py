"""Chooses between the two ways to fetch: librdkafka's C API, or confluent-kafka's Python messages."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from sketchd.kafka.native.library import LibraryError, load_library

VARIABLE = "SKETCHD_FETCH"


class FetchPath(NamedTuple):
    obstacle: str | None = None
    """This says why the C API is not used, if it is not."""

    @property
    def is_native(self) -> bool:
        return self.obstacle is None

    @property
    def name(self) -> str:
        return "native" if self.is_native else "python"

    def __str__(self) -> str:
        if self.is_native:
            return "fetching through librdkafka's C API"
        return f"fetching through confluent-kafka's Python messages, which takes more CPU, because {self.obstacle}"


def choose_path(properties: Mapping[str, Any]) -> FetchPath:
    """Return the path for a consumer with these properties."""
    if os.environ.get(VARIABLE) == "python":
        return FetchPath(f"{VARIABLE} is python")
    for name, value in properties.items():
        if reason := _needs_confluent_kafka(name, value):
            return FetchPath(f'"{name}" {reason}')
    try:
        load_library()
    except LibraryError as error:
        return FetchPath(str(error))
    return FetchPath()


def _needs_confluent_kafka(name: str, value: Any) -> str | None:
    match name, str(value).lower():
        case "sasl.oauthbearer.metadata.authentication.type", "aws_iam":
            return "gets its tokens from a Python callback"
        case "enable.sasl.oauthbearer.unsecure.jwt", "true" | "t" | "1":
            return "has its tokens renewed by a callback"
        case "plugin.library.paths", _:
            return "is resolved by confluent-kafka"
    return None if isinstance(value, str | int | float) else "is a Python object"
