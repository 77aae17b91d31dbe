"""An engine with a history file, fed by hand and asked through the API."""

from concurrent.futures import Executor, Future
from urllib.parse import parse_qs

from sketchd.history.keeper import Keeper
from sketchd.serve.api import endpoints
from sketchd.serve.api.parameters import Parameters
from sketchd.serve.status import Status, StatusHolder
from sketchd.snapshots.snapshot import TopicPosition
from tests.simulation.world import SimulatedClock
from tests.support.engines import Rig


class _AtOnce(Executor):
    def submit(self, function, /, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


class HistoryRig(Rig):
    """Events have their time in `ts`."""

    def __init__(self, folder, *sketches, stream=None, saved=None, **settings):
        super().__init__(*sketches, stream={"time": "ts", "delay": 0} | (stream or {}), **settings)
        if saved:
            self.engine.restore(saved)
        self.clock, self.holder = SimulatedClock(), StatusHolder()
        self.keeper = self.holder.history = Keeper(folder, _AtOnce(), self.clock, self._applied, lambda topic: None)
        self.keeper.follow(self.engine.shard)
        self.holder.queries.ask = lambda query: query(self.engine)

    def _applied(self):
        return {"events": TopicPosition({0: self._offset})}

    def send(self, *events):
        super().send(*events)
        self.keeper.step()
        return self

    def settle(self):
        """Write and fold all that is due, as if snapshots were taken meanwhile."""
        self.clock.wall = self.now_ms
        self.holder.status = Status(view=self.view(), caught_up=True)
        self.keeper._written_before = dict.fromkeys(self.keeper._written_before)
        self.keeper.step()
        for _ in range(self.engine.config.settings.snapshots.keep + 1):
            self.keeper.note_snapshot_begun()
            self.keeper.note_snapshot_stored()
            self.keeper.step()
        while self.keeper._upkeep:
            self.keeper.step()
        return self

    def get(self, path, query):
        return endpoints.answer(self.holder, f"sketches/{path}", Parameters(parse_qs(query, keep_blank_values=True)))

    def bounds(self, name, start_ms, end_ms, more=""):
        [series] = self.get(f"{name}/merged", f"from={start_ms}&to={end_ms}&{more}")["series"]
        return series["lower"], series["upper"], *series.get("incomplete", ())
