"""Fetches schemas from a Confluent Schema Registry, in the background so that an outage blocks no one."""

import logging
import re
import threading
import time
from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, TypeVar

from sketchd.events.records import Reject
from sketchd.events.registry.framing import SchemaError, SchemaId, SchemaText

PATIENCE_S = 20.0
_RETRY_S = 1.0
_COMPLAIN_EVERY_S = 60.0
_REFUSALS_KEPT_S = 10.0
_REPLICA_LAG_S = 0.5  # a schema that is new may not have reached the node that we ask
_MOST_IDS_GIVEN_OUT = 1 << 24
_SCHEMAS_KEPT = 1000
_MAX_REFERENCES = 1000
_NOT_FOUND = (40401, 40402, 40403)  # a 404 without one of these is from a proxy, or from a wrong URL
_DEFAULT_TYPE = "avro"  # what the API means by no type; some registries name none for any schema
_NUMERIC = (
    "timeout",
    "cache.capacity",
    "cache.latest.ttl.sec",
    "max.retries",
    "retries.wait.ms",
    "retries.max.wait.ms",
)

Compiled = TypeVar("Compiled")

log = logging.getLogger(__name__)


class RegistryError(Exception):
    """The registry has not answered in time."""


def new_client(properties: Mapping[str, str]) -> Any:
    """Create a registry client, which makes no connection yet. Raises ValueError or OSError for bad properties."""
    from confluent_kafka.schema_registry import SchemaRegistryClient  # an extra

    typed = {name: float(value) if name in _NUMERIC else str(value) for name, value in properties.items()}
    return SchemaRegistryClient({"timeout": 10.0, "max.retries": 0, **typed})


class Registry(Generic[Compiled]):
    """Fetches and compiles each schema, and caches the result.

    A record is rejected only if the registry itself answers that it has no such schema. Any other failure is tried
    again.

    One thread calls the methods. The caches change in the background only while that thread is told that they are not
    ready.
    """

    def __init__(
        self, properties: Mapping[str, str], kind: str, form: str | None, build: Callable[[SchemaText], Compiled]
    ) -> None:
        """Fetch schemas of the type `kind`, with `form` as the requests' `format`, and compile each with `build`."""
        self._properties = properties
        self._kind = kind
        self._form = form
        self._build = build
        self._client: Any = None
        self._schemas: dict[SchemaId, Compiled] = {}
        self._refusals: dict[SchemaId, Reject] = {}
        self._refusals_until_s = 0.0
        self._fetcher = threading.Thread()
        self._trouble: str | None = None
        self._complain_at_s = 0.0

    def has(self, ids: Collection[SchemaId], wait_s: float) -> bool:
        """Return whether all these schemas are known or refused. If not, the missing ones are being fetched."""
        if not self._fetcher.is_alive() and (missing := self._missing(ids)):
            self._fetcher = threading.Thread(target=self._fetch_all, args=[missing], name="registry", daemon=True)
            self._fetcher.start()
        if self._fetcher.is_alive():
            self._fetcher.join(wait_s)
        return not self._fetcher.is_alive() and not self._missing(ids)

    def schemas(self, ids: Collection[SchemaId]) -> dict[SchemaId, Compiled | Reject]:
        """Return each compiled schema, or the reason for rejecting its records.

        This returns at once if it `has` them. Otherwise it waits, and raises RegistryError if the registry stays away.
        """
        deadline_s = time.monotonic() + PATIENCE_S
        while not self.has(ids, _RETRY_S):
            if self._trouble is None:
                deadline_s = time.monotonic() + PATIENCE_S
            elif time.monotonic() > deadline_s:
                raise RegistryError(f"the schema registry cannot be read: {self._trouble}")
        found: dict[SchemaId, Compiled | Reject] = {one: self._schemas.get(one) or self._refusals[one] for one in ids}
        if time.monotonic() > self._refusals_until_s:
            self._refusals, self._refusals_until_s = {}, time.monotonic() + _REFUSALS_KEPT_S
        if len(self._schemas) > _SCHEMAS_KEPT:
            self._schemas = {one: self._schemas[one] for one in ids if one in self._schemas}
        return found

    def _missing(self, ids: Collection[SchemaId]) -> list[SchemaId]:
        return [one for one in ids if one not in self._schemas and one not in self._refusals]

    def _fetch_all(self, ids: list[SchemaId]) -> None:
        try:
            unknown = [schema_id for schema_id in ids if not self._learn(schema_id)]
            if any(map(self._may_be_new, unknown)):
                time.sleep(_REPLICA_LAG_S)
                unknown = [one for one in unknown if not (self._may_be_new(one) and self._learn(one))]
            self._refusals |= dict.fromkeys(unknown, Reject["UNKNOWN_SCHEMA"])
        except Exception as error:  # the client lets those of its HTTP, TLS and OAuth libraries through
            self._trouble = re.sub(r"//[^/@\s]*@", "//", " ".join(f"{type(error).__name__}: {error}".split()))[:300]
            if time.monotonic() >= self._complain_at_s:
                self._complain_at_s = time.monotonic() + _COMPLAIN_EVERY_S
                log.warning("the schema registry cannot be read (%s); waiting", self._trouble)
            time.sleep(_RETRY_S)

    def _may_be_new(self, schema_id: SchemaId) -> bool:
        """Return whether to ask again for an unknown id. Records that only look framed must not hold ingestion up."""
        if isinstance(schema_id, int):
            return schema_id < _MOST_IDS_GIVEN_OUT
        return not self._schemas or not all(isinstance(known, int) for known in self._schemas)

    def _learn(self, schema_id: SchemaId) -> bool:
        """Fetch and compile one schema, and return whether the registry has it."""
        from confluent_kafka.schema_registry import SchemaRegistryError

        try:
            self._schemas[schema_id] = self._build(self._fetch(schema_id))
        except SchemaRegistryError as error:
            if error.http_status_code != 404 or not (error.error_code in _NOT_FOUND or self._lacks_guids(schema_id)):
                raise
        except SchemaError as error:
            log.warning("schema %s of the registry cannot be used: %s", schema_id, error)
            self._refusals[schema_id] = Reject["UNUSABLE_SCHEMA"]
        if self._trouble is not None:
            log.info("the schema registry answers again")
            self._trouble, self._complain_at_s = None, 0.0
        return schema_id in self._schemas or schema_id in self._refusals

    def _lacks_guids(self, schema_id: SchemaId) -> bool:
        """Return whether a 404 for a GUID comes from an older registry, which has no route for those.

        If the registry answers on another route, the record only looks as if it had a GUID.
        """
        return not isinstance(schema_id, int) and isinstance(self._client.get_schema_types(), list)

    def _fetch(self, schema_id: SchemaId) -> SchemaText:
        self._client = self._client or new_client(self._properties)
        if isinstance(schema_id, int):
            schema = self._client.get_schema(schema_id, fmt=self._form)
        else:
            schema = self._client.get_schema_by_guid(str(schema_id), fmt=self._form)
        if schema.schema_str is None:
            raise RegistryError("its answer holds no schema")
        if (schema.schema_type or _DEFAULT_TYPE).lower() not in (self._kind, _DEFAULT_TYPE):
            raise SchemaError(f"it is {schema.schema_type}, and the stream's format is {self._kind}")
        references: dict[str, str] = {}
        self._follow(schema, references, set())
        return SchemaText(schema.schema_str, references)

    def _follow(self, schema: Any, texts: dict[str, str], seen: set[str]) -> None:
        for reference in schema.references or ():
            if len(seen) > _MAX_REFERENCES:
                raise SchemaError(f"it imports more than {_MAX_REFERENCES} others")
            if reference.name not in seen:
                seen.add(reference.name)
                imported = self._client.get_version(reference.subject, reference.version, True, self._form).schema
                self._follow(imported, texts, seen)
                texts[reference.name] = imported.schema_str
