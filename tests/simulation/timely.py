"""One process and a cluster while events come late and reading falls behind, against all events that are ever made."""

import functools
import random
from collections import Counter, defaultdict
from typing import NamedTuple
from unittest import mock

from sketchd.serve.exposition import render_sketch
from tests.simulation import truth
from tests.simulation.cluster import Instance
from tests.simulation.memory_kafka.broker import MemoryKafka
from tests.simulation.process import LoopSimulation
from tests.simulation.scheduler import Scheduler
from tests.simulation.traffic import COMMIT_S, FLUSH_S, PARTITIONS, STRAGGLER_S, TOPIC, Traffic
from tests.support.engines import config_of

TURNS = 5
SHIPPERS = (
    ("prompt", "prompt"),
    ("flushing",),
    ("flushing", "flushing"),
    ("prompt", "flushing"),
    ("prompt", "slow"),
    ("prompt", "transactional"),
)
FAULTS = ("kill", "stop", "reload", "lag", "outage", "stuck transaction", "stragglers", "garble", "new shipper")
_LATE_KINDS = {"flushing", "slow"}
_BEHIND_AFTER_S = 10  # in place of a minute, so that a long outage takes less time to simulate
_EVIDENCE_S = 2 * FLUSH_S + 4  # in this time every shipper has been late twice, and a snapshot has stored that
_SNAPSHOT_S = 6  # a snapshot is no older than this
_RECOVERY_S = 60
_ADDED = f"{{name: added, type: total, where: {{u: {{gte: 0}}}}, {truth.WINDOW}}}"


class Scenario(NamedTuple):
    shippers: tuple[str, ...]
    faults: tuple[str, ...] = ()
    clock: str = "wall"
    delay: str | None = None
    """A written delay is too short for a late shipper."""
    share_partition: bool = False
    stamps_arrival: bool = True

    @classmethod
    def drawn(cls, random):
        shippers, clock = random.choice(SHIPPERS), random.choice(["wall", "event"])
        # Where all shippers flush, their phases decide whether any event comes later than a written delay.
        is_steadily_late = clock == "wall" or "prompt" in shippers
        return cls(
            shippers=shippers,
            faults=tuple(random.choices(FAULTS, k=TURNS)) if random.random() < 0.9 else (),
            clock=clock,
            delay=random.choice([None, None, "1s", "0s"]) if is_steadily_late else None,
            share_partition=random.random() < 0.3,
            stamps_arrival=random.random() < 0.5,
        )

    @property
    def backlog_shows_delays(self):
        return self.clock == "wall" and self.stamps_arrival

    @property
    def has_late_shipper(self):
        return "new shipper" in self.faults or bool(_LATE_KINDS.intersection(self.shippers))

    @property
    def is_prompt(self):
        return not self.has_late_shipper and "stragglers" not in self.faults

    @property
    def may_seem_late(self):
        """On an event clock, the events of a transaction pass for late until such transactions are known as a habit."""
        return not self.is_prompt or (self.clock == "event" and self.delay and "transactional" in self.shippers)


@functools.cache
def _config(clock, delay, *, with_added, in_cluster):
    stream = {"time": "ts", "clock": clock} | ({"delay": delay} if delay else {})
    settings = {"server": {"refresh": "1s"}, "snapshots": {"every": "2s"}}
    if in_cluster:
        settings |= {"cluster": {"shards": 2}, "kafka": {"session.timeout.ms": 2000, "transaction.timeout.ms": 6000}}
    return config_of(*truth.SKETCHES, *[_ADDED] * with_added, stream=stream, **settings)


class OneProcess(LoopSimulation):
    """Runs one process, and hands each of its refreshes to `observe`."""

    in_cluster = False
    shows_within_ms = 50

    def __init__(self, random, observe):
        super().__init__(random, {TOPIC: PARTITIONS})
        self.kafka, self.running, self.run_for = self._kafka, self._reaping, self._run_for
        self._observe = observe

    def start(self, config):
        self._config = config
        self._start()

    def restart(self, down_s, *, is_killed):
        if not is_killed:
            self._loop.finish()
        self._process.reap()
        self._disk.lose_power()
        self._clock.sleep(down_s)
        self._start()

    def reload(self, config):
        self._config = config
        self._loop.reload(config)

    def lag(self, duration_s):
        self._clock.sleep(duration_s)

    def _check(self, status):
        clock = self._loop.engine.shard.streams["events"].clock
        self._observe(status.view, {0: (status.view.sketches, clock, clock.face)})


class Cluster:
    """Runs two instances, each of which routes one partition and owns one shard while both are well."""

    in_cluster = True
    shows_within_ms = 3500

    def __init__(self, random, observe):
        self._random, self._observe = random, observe
        self._scheduler = Scheduler(random)
        self.kafka = MemoryKafka(self._scheduler)
        self.kafka.create_topic(TOPIC, PARTITIONS)
        self._instances, self._observed = [], {}

    def running(self):
        return self

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for instance in self._instances:
            instance.process.reap()
        self._scheduler.driver.reap()

    def start(self, config):
        self._config = config
        self._instances = [Instance(self.kafka, config) for _ in range(2)]

    def restart(self, down_s, *, is_killed):
        victims = self._random.sample(range(2), self._random.choice([1, 1, 2]))
        for instance in (self._instances[at] for at in victims):
            instance.stopping = True
            while not (is_killed or instance.process.is_dead):
                self.run_for(0.2)
            instance.process.reap()
        self.run_for(down_s)
        for at in victims:
            self._instances[at] = Instance(self.kafka, self._config)

    def reload(self, config):
        self._config = config
        for instance in self._instances:
            instance.new_config = config
            self.run_for(2 * self._random.random())

    def lag(self, duration_s):
        process = self._random.choice(self._instances).process
        process.freeze()
        self.run_for(duration_s)
        process.thaw()

    def run_for(self, duration_s):
        for _ in range(round(duration_s / 0.2)):
            self._scheduler.sleep(0.2)
            for instance in self._instances:
                self._look_at(instance)

    def _look_at(self, instance):
        status = instance.holder.status
        if instance.process.is_dead or not status.cluster:
            return
        _check_exported_clock(status.view)
        if self._observed.get(instance) == status.view.taken_ms:
            return
        self._observed[instance] = status.view.taken_ms
        shards = {
            number: (
                [view for name, view in one.views.items() if one.shard.find(name)],
                one.shard.streams["events"].clock,
                one.clocks["events"],
            )
            for number, one in instance.loop._instance._owner.assigned.items()
            if status.cluster.exported.get(number) and one.views
        }
        self._observe(status.view, shards)


class TimeSimulation:
    def __init__(self, seed, scenario=None, *, deployment=OneProcess):
        self.random = random.Random(seed)
        self.scenario = scenario or Scenario.drawn(self.random)
        self.seen = Counter()
        """This counts the series that were checked, by the reasons for which they were incomplete."""
        self._daemon = deployment(self.random, self._observe)
        self._clock = self._daemon.kafka.scheduler.driver.clock
        self._traffic = Traffic(self._daemon.kafka, stamps_arrival=self.scenario.stamps_arrival)
        self._refreshes, self._last = [], {}
        self._keys = defaultdict(set)  # by shard and sketch
        self._clocks = defaultdict(list)  # by shard, when it showed which clock
        self._totals = Counter()  # by key, the least that a total without a window may show
        self._warned_ms = 0
        self._has_added = self._has_new_shipper = False

    @mock.patch("sketchd.engine.time.stream_clock.BEHIND_AFTER_MS", 1000 * _BEHIND_AFTER_S)
    def run(self):
        try:
            with self._daemon.running():
                self._begin()
                for fault in self.scenario.faults:
                    getattr(self, "_" + fault.replace(" ", "_"))()
                    self._daemon.run_for(self.random.uniform(0, 6))
                self._recover()
            self._check_refreshes()
        except AssertionError as error:
            error.add_note(str(self.scenario))
            raise
        return self

    def _config(self):
        scenario = self.scenario
        return _config(scenario.clock, scenario.delay, with_added=self._has_added, in_cluster=self._daemon.in_cluster)

    def _begin(self):
        """Start on a topic that has a past."""
        for at, kind in enumerate(self.scenario.shippers):
            self._traffic.add_shipper(kind, 0 if self.scenario.share_partition else at)
        self._clock.sleep(_EVIDENCE_S)
        self._daemon.start(self._config())
        if self.scenario.has_late_shipper and not self.scenario.backlog_shows_delays:
            self._wait_for_evidence()
        else:
            self._daemon.run_for(_SNAPSHOT_S)

    def _wait_for_evidence(self):
        """Until the late events have been seen to arrive, an answer cannot know that more are on their way."""
        self._warned_ms = float("inf")
        self._wait_until(lambda sketch: not sketch.present)
        self._daemon.run_for(_EVIDENCE_S)
        self._warned_ms = self._clock.wall_ms()

    def _wait_until(self, is_met):
        since_ms = self._clock.wall_ms()
        while not self._last or not all(r.taken_ms > since_ms and is_met(r.sketch) for r in self._last.values()):
            assert self._clock.wall_ms() < since_ms + 1000 * _RECOVERY_S, f"it does not recover: {self._marks()}"
            self._daemon.run_for(1)

    def _marks(self):
        return {(at, reason) for at, one in self._last.items() for reason, n in one.sketch.incomplete.items() if n}

    # Faults

    def _interrupt(self, fault, *, is_backfilled=False):
        """Run a fault that leaves a backlog, in which only timestamps show the events that a written delay missed."""
        scenario = self.scenario
        is_blind = scenario.delay and scenario.has_late_shipper and (is_backfilled or not scenario.backlog_shows_delays)
        if is_blind:
            self._warned_ms = float("inf")
        fault(self.random.choice([1, 3, 6, 2 * _BEHIND_AFTER_S]) * self.random.random())
        if is_blind:  # after an outage, the backlog lasts until producers have had time to deliver
            ended_ms = self._clock.wall_ms()
            self._wait_until(lambda sketch: (sketch.clock_ms or 0) >= ended_ms)
            self._wait_for_evidence()

    def _allow_for_lost_delays(self):
        """A delay that no snapshot has yet is found anew in the backlog, and then holds the clock further back."""
        if not (self.scenario.is_prompt or self.scenario.delay):
            for shown in self._clocks.values():
                shown[:] = [one for one in shown if one[0] < shown[-1][0] - 1000 * _SNAPSHOT_S]

    def _kill(self):
        self._allow_for_lost_delays()
        self._interrupt(functools.partial(self._restart, is_killed=True))

    def _stop(self):
        self._interrupt(functools.partial(self._restart, is_killed=False))

    def _restart(self, down_s, *, is_killed):
        self._daemon.restart(down_s, is_killed=is_killed)
        if not self._daemon.in_cluster:  # the shards of the other instances go on, a few seconds behind as ever
            self._totals |= Counter(event.fields["k"] for event in self._traffic.readable())

    def _reload(self):
        self._has_added = not self._has_added
        self._last = {at: refresh for at, refresh in self._last.items() if at[1] != "added"}
        self._interrupt(lambda _: self._daemon.reload(self._config()), is_backfilled=self._has_added)

    def _lag(self):
        if self._daemon.in_cluster:  # a frozen instance loses its shards as a dead one does
            self._allow_for_lost_delays()
        self._interrupt(self._daemon.lag)

    def _outage(self):
        def freeze(duration_s):
            self._daemon.kafka.freeze()
            self._daemon.run_for(duration_s)
            self._daemon.kafka.thaw()

        self._interrupt(freeze)

    def _stuck_transaction(self):
        def hold(duration_s):
            end = self._traffic.open_transaction()
            self._daemon.run_for(duration_s)
            end()

        self._interrupt(hold)

    def _stragglers(self):
        for _ in range(self.random.randint(1, 4)):
            self._traffic.send_straggler()

    def _garble(self):
        self._traffic.garble(self.random.randint(1, 3))

    def _new_shipper(self):
        if not self._has_new_shipper:
            self._has_new_shipper = True
            kind = "slow" if self._traffic.kinds.count("flushing") > 1 else self.random.choice(sorted(_LATE_KINDS))
            self._traffic.add_shipper(kind, self.random.randrange(PARTITIONS))
            self._wait_for_evidence()

    def _recover(self):
        """Without further faults, the marks go and the clock follows the present, unless the delay is too short."""
        is_too_short = self.scenario.delay and self.scenario.has_late_shipper
        longest_ms = 1000 * (STRAGGLER_S + 2 * COMMIT_S) + self._daemon.shows_within_ms

        def has_recovered(sketch):
            is_marked = any(sketch.incomplete.values()) and sketch.plan.sketch.has_window and not is_too_short
            return not (sketch.present or is_marked) and sketch.clock_ms > self._clock.wall_ms() - longest_ms

        self._daemon.run_for(4)
        self._wait_until(has_recovered)

    # Checks

    def _observe(self, view, shards):
        """Check what needs no knowledge of the future, and keep the rest for the end."""
        for sketch in view.sketches:
            _check_scrape(sketch)
        for number, (sketches, clock, face) in shards.items():  # a shard's clock has moved on since the refresh
            present_ms = max(view.taken_ms - sum(face.holdback), clock.time_ms)
            for sketch in sketches:
                keys = self._keys[number, sketch.plan.name]
                keys.update(series.labels["k"] for series in sketch.estimates.series())
                is_warned = view.taken_ms > self._warned_ms
                refresh = truth.Refresh(sketch, view.taken_ms, present_ms, is_warned, frozenset(keys))
                self._refreshes.append(refresh)
                if sketch.plan.name != "added" or self._has_added:
                    self._last[number, sketch.plan.name] = refresh
                if sketch.plan.name == "ever" and not sketch.present:
                    self._check_progress(number, refresh)

    def _check_progress(self, number, refresh):
        """Neither the clock nor a total without a window ever goes back."""
        shown, clock_ms = self._clocks[number], refresh.sketch.clock_ms
        assert not shown or clock_ms >= shown[-1][1], f"the clock has turned back to {clock_ms} from {shown[-1]}"
        if clock_ms is not None:
            shown.append((refresh.taken_ms, clock_ms))
        for series in refresh.sketch.estimates.series():
            key = series.labels["k"]
            assert series.upper >= self._totals[key], f"{series} is stale, or has fallen from {self._totals[key]}"
            self._totals[key] = max(self._totals[key], series.estimate)

    def _check_refreshes(self):
        scenario, events = self.scenario, self._traffic.events
        for refresh in self._refreshes:
            self.seen.update(truth.check(refresh, events))
        allowed = {"behind", "filling", *["unreadable"] * ("garble" in scenario.faults)}
        allowed |= {"delayed"} if scenario.may_seem_late else set()
        marks = {reason for reasons in self.seen for reason in reasons}
        assert marks <= allowed, f"it is marked as {marks}"
        if set(scenario.shippers) == {"prompt"} and not (scenario.faults or scenario.delay):
            self._check_promptness()

    def _check_promptness(self):
        """On a clean and prompt stream, nothing is marked, and a new event shows at the next refresh."""
        for refresh in self._refreshes[len(self._refreshes) // 2 :]:
            due_ms = refresh.taken_ms - self._daemon.shows_within_ms
            newest_ms = max(event.fields["ts"] for event in self._traffic.events if event.sent_ms < due_ms)
            assert not any(refresh.sketch.incomplete.values()), "a clean stream is marked"
            assert refresh.sketch.clock_ms >= newest_ms, "a new event does not show"


def _check_exported_clock(view):
    """An instance also publishes between its refreshes. The stream's clock must still name the estimates' span."""
    [stream], clocks_ms = view.streams, [sketch.clock_ms for sketch in view.sketches if sketch.clock_ms]
    if clocks_ms and not stream.is_behind:
        assert not any(sketch.present for sketch in view.sketches), "a stream that is behind does not say so"
        assert stream.clock_ms <= min(clocks_ms), "the stream's clock is ahead of its estimates"


def _check_scrape(sketch):
    """A series that is behind has its bounds in /metrics, and no estimate."""
    estimates, metric = sketch.present or sketch.estimates, sketch.plan.metric
    lines = b"".join(render_sketch(sketch, {metric, f"{metric}_lower"})).decode().splitlines()
    counts = Counter(line.partition("{")[0] for line in lines)
    marks = [series.incomplete for series in estimates.series()]
    assert counts[f"{metric}_lower"] == len(marks), "a bound is left out"
    assert counts[metric] == sum("behind" not in own for own in marks), "a series that is behind has an estimate"


ClusterTimeSimulation = functools.partial(TimeSimulation, deployment=Cluster)
