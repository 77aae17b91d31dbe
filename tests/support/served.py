"""An engine behind the real routes, without Kafka or sockets, on a clock that the test sets."""

import json
from urllib.parse import parse_qs, urlencode

import yaml

from sketchd.config.load.loader import parse_config
from sketchd.engine.engine import Engine
from sketchd.engine.gaps.gaps import OffsetGap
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
        self.status_holder.recent_values.record(self.status_holder.status.view, caught_up=True)

    def miss(self, cause, records=None):
        """Pass over some offsets, as a source would."""
        self._offset += records or 100
        self.engine.note_gaps([OffsetGap(cause, "t", 0, self._offset, 0, records)], self.now_ms)
        self.ingest([])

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


def with_late_key(*sketches):
    """In the window, the shop "whole" has 3 users. "late" has 175, after 5 that went to the overflow key."""

    def visits(shop, users):
        return [{"shop": shop, "user": user} for user in users]

    scope = {"by": ["shop"], "max_keys": 2, "window": "10m", "step": "1m"}
    served = Served(*(sketch | scope for sketch in sketches), events=visits("early", [0]) + visits("whole", [0]))
    served.ingest(visits("whole", range(3)) + visits("late", range(1000, 1005)), after_ms=19 * 60_000)
    served.ingest([], after_ms=2 * 60_000)
    served.ingest(visits("late", range(175)))
    return served
