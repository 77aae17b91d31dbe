"""Fetches schemas from a Confluent Schema Registry, in the background so that an outage blocks no one."""

import functools
import logging
import re
import threading
import time
from collections.abc import Callable, Collection, Mapping
from typing import Generic, TypeVar

from sketchd.clock import Clock
from sketchd.events.records import Reject
from sketchd.events.registry.framing import SchemaError, SchemaId, SchemaText
from sketchd.events.registry.lookup import SchemaKey, SchemaLookup
from sketchd.log_limit import LogLimit

MAX_OUTAGE_S = 20.0
_RETRY_S = 1.0
_WARN_EVERY_S = 60.0
_REFUSALS_KEPT_S = 10.0
_REPLICA_LAG_S = 0.5  # a schema that is new may not have reached the node that we ask
_MOST_PLAUSIBLE_ID = 1 << 24
_SCHEMAS_KEPT = 1000
_KEYS_KEPT = 100_000
_NOT_FOUND = (40401, 40402, 40403)  # a 404 without one of these is from a proxy, or from a wrong URL

Compiled = TypeVar("Compiled")

log = logging.getLogger(__name__)


class RegistryError(Exception):
    """The registry has not answered in time."""


class Registry(Generic[Compiled]):
    """Fetches and compiles each schema, and caches the result.

    A record is rejected only if the registry answers that it has no such schema. After any other failure, the request
    is tried again.

    Only one thread may call the methods. A background thread changes the caches, but only while `has` returns False.
    """

    def __init__(
        self, properties: Mapping[str, str], kind: str, form: str | None, build: Callable[[SchemaText], Compiled]
    ) -> None:
        """Fetch schemas of the type `kind`, with `form` as the requests' `format`, and compile each with `build`."""
        self._connect = functools.cache(lambda: SchemaLookup(properties, kind, form))
        self._build = build
        self._schemas: dict[SchemaKey, Compiled] = {}
        self._compiled: dict[tuple[object, ...], Compiled] = {}  # by their texts, which many topics may share
        self._refusals: dict[SchemaKey, Reject] = {}
        self._refusals_until_s = 0.0
        self._fetcher = threading.Thread()
        self._last_error: str | None = None
        self._log_limit = LogLimit(period_s=_WARN_EVERY_S, clock=Clock())

    def has(self, keys: Collection[SchemaKey], wait_s: float) -> bool:
        """Return whether all these schemas are known or refused. If not, the missing ones are being fetched."""
        if not self._fetcher.is_alive() and (missing := self._missing(keys)):
            self._fetcher = threading.Thread(target=self._fetch_all, args=[missing], name="registry", daemon=True)
            self._fetcher.start()
        if self._fetcher.is_alive():
            self._fetcher.join(wait_s)
        return not self._fetcher.is_alive() and not self._missing(keys)

    def schemas(self, keys: Collection[SchemaKey]) -> dict[SchemaId, Compiled | Reject]:
        """Return each compiled schema of one subject by its id, or the reason for rejecting its records.

        This returns at once if `has` is true for the keys. Otherwise it waits, and raises RegistryError if the registry
        has failed for MAX_OUTAGE_S.
        """
        deadline_s = time.monotonic() + MAX_OUTAGE_S
        while not self.has(keys, _RETRY_S):
            if self._last_error is None:
                deadline_s = time.monotonic() + MAX_OUTAGE_S
            elif time.monotonic() > deadline_s:
                raise RegistryError(f"the schema registry cannot be read: {self._last_error}")
        found: dict[SchemaId, Compiled | Reject] = {
            key.id: self._schemas.get(key) or self._refusals[key] for key in keys
        }
        if time.monotonic() > self._refusals_until_s:
            self._refusals, self._refusals_until_s = {}, time.monotonic() + _REFUSALS_KEPT_S
        if len(self._compiled) > _SCHEMAS_KEPT or len(self._schemas) > _KEYS_KEPT:
            self._schemas, self._compiled = {key: self._schemas[key] for key in keys if key in self._schemas}, {}
        return found

    def _missing(self, keys: Collection[SchemaKey]) -> list[SchemaKey]:
        return [key for key in keys if key not in self._schemas and key not in self._refusals]

    def _fetch_all(self, keys: list[SchemaKey]) -> None:
        try:
            unknown = [key for key in keys if not self._fetch(key)]
            if any(self._may_be_new(key.id) for key in unknown):
                time.sleep(_REPLICA_LAG_S)
                unknown = [key for key in unknown if not (self._may_be_new(key.id) and self._fetch(key))]
            self._refusals |= dict.fromkeys(unknown, Reject["UNKNOWN_SCHEMA"])
        except Exception as error:  # the client lets those of its HTTP, TLS and OAuth libraries through
            self._last_error = re.sub(r"//[^/@\s]*@", "//", " ".join(f"{type(error).__name__}: {error}".split()))[:300]
            if self._log_limit.allows():
                log.warning("the schema registry cannot be read (%s); waiting", self._last_error)
            time.sleep(_RETRY_S)

    def _may_be_new(self, schema_id: SchemaId) -> bool:
        """Return whether an unknown id is worth asking for again.

        Some records only look framed by chance. Waiting for their implausible ids would slow ingestion down.
        """
        if isinstance(schema_id, int):
            return schema_id < _MOST_PLAUSIBLE_ID
        return not self._schemas or not all(isinstance(known.id, int) for known in self._schemas)

    def _fetch(self, key: SchemaKey) -> bool:
        """Fetch and compile one schema, and return whether the registry has it."""
        from confluent_kafka.schema_registry import SchemaRegistryError

        try:
            self._schemas[key] = self._compile(self._connect().fetch(key))
        except SchemaRegistryError as error:
            if error.http_status_code != 404 or not (error.error_code in _NOT_FOUND or self._lacks_guids(key.id)):
                raise
        except SchemaError as error:
            log.warning("schema %s of the registry cannot be used: %s", key.id, error)
            self._refusals[key] = Reject["UNUSABLE_SCHEMA"]
        if self._last_error is not None:
            log.info("the schema registry answers again")
            self._last_error = None
            self._log_limit.reset()
        return key in self._schemas or key in self._refusals

    def _compile(self, schema: SchemaText) -> Compiled:
        texts = schema.text, *schema.references.items()
        if texts not in self._compiled:
            self._compiled[texts] = self._build(schema)
        return self._compiled[texts]

    def _lacks_guids(self, schema_id: SchemaId) -> bool:
        """Return whether a 404 for a GUID comes from an older registry, which has no route for those.

        If the registry answers on another route, the record only looks as if it had a GUID.
        """
        return not isinstance(schema_id, int) and self._connect().is_registry()
