"""An engine behind the real routes, without Kafka or sockets, on a clock that the test sets."""

import json
from urllib.parse import parse_qs, urlencode

import yaml

from sketchd.config.load import parse_config
from sketchd.engine.engine import Engine
from sketchd.serve.routes import Request, Routes
from sketchd.serve.status import Status, StatusHolder
from tests.support.engines import records_of
from tests.support.replays import config_of

START_MS = 1_700_000_000_000


class Served:
    """It stands in for the query queue too: the test's thread is the ingest thread."""

    def __init__(self, *sketches, events=(), seed=1, **stream):
        config = parse_config(yaml.safe_dump({"seed": seed, **config_of(*sketches, **stream)}))
        self.now_ms = START_MS
        self.engine = Engine(config, self.now_ms, lambda *rejects: None)
        self.status_holder = StatusHolder()
        self.status_holder.queries = self
        self._offset = 0
        self.ingest(events)

    def ask(self, question):
        return question(self.engine)

    def ingest(self, events, *, after_ms=0):
        self.now_ms += after_ms
        if events:
            self.engine.ingest(records_of(events, self._offset, topic="t"), self.now_ms)
            self._offset += len(events)
        self.status_holder.status = Status(self.engine.refresh(self.now_ms), ready=True, caught_up=True)
        self.status_holder.history.record(self.status_holder.status.view, caught_up=True)

    def get(self, path, query=None, *, status=200):
        """The text at a path. Each request has a budget of its own, so that none waits."""
        request = Request(path, parse_qs(urlencode(query or {}, doseq=True), keep_blank_values=True))
        response = Routes(self.status_holder).answer(request)
        text = b"".join(response.body).decode()
        assert response.status == status, text
        return text

    def api(self, path, query=None, *, status=200):
        """What /api/v1/sketches/`path` answers; the message, if it is an error."""
        reply = json.loads(self.get(f"/api/v1/sketches/{path}", query, status=status))
        return reply if status == 200 else reply["error"]
