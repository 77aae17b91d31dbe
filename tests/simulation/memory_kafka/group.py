"""The coordinator of a consumer group, with the classic protocol and cooperative, sticky assignment."""

from dataclasses import dataclass

from confluent_kafka import KafkaError

from tests.simulation.scheduler import Event

NO_GENERATION = -1


@dataclass
class Member:
    session_s: float
    heard_s: float
    topics: list
    owned: set
    joined: Event
    """This is set when the rebalance that the member waits for is complete."""
    assignment: tuple | None = None
    """This is then the generation, and the member's partitions."""

    @property
    def is_joining(self):
        return not self.joined.is_set()


class Group:
    def __init__(self, kafka):
        self._kafka = kafka
        self._members = {}
        self._generation = 0
        self._is_rebalancing = False

    def join(self, member_id, session_s, topics, owned):
        """Begin a rebalance, or take part in the one that has begun. Returns the Member."""
        scheduler = self._kafka.scheduler
        member = self._members[member_id] = Member(session_s, scheduler.now_s, topics, set(owned), Event(scheduler))
        self._rebalance()
        return member

    def leave(self, member_id):
        if self._members.pop(member_id, None):
            self._rebalance()

    def knows(self, member_id):
        return member_id in self._members

    def heartbeat(self, member_id, generation):
        """Return an error code, or None."""
        error = self.commit(member_id, generation)
        return KafkaError.REBALANCE_IN_PROGRESS if error is None and self._is_rebalancing else error

    def commit(self, member_id, generation):
        """Take offsets from a member, which begins its session anew. Returns an error code, or None."""
        if (error := self._check(member_id, generation)) is None:
            self._members[member_id].heard_s = self._kafka.scheduler.now_s
        return error

    def commit_in_transaction(self, member_id, generation):
        """Return an error code, or None. A client that gives no id and no generation is not checked."""
        return None if (member_id, generation) == ("", NO_GENERATION) else self._check(member_id, generation)

    def expire_sessions(self):
        for member_id, member in list(self._members.items()):
            if not member.is_joining and member.heard_s + member.session_s < self._kafka.scheduler.now_s:
                self.leave(member_id)

    def _check(self, member_id, generation):
        if member_id not in self._members:
            return KafkaError.UNKNOWN_MEMBER_ID
        return None if generation == self._generation else KafkaError.ILLEGAL_GENERATION

    def _rebalance(self):
        members = list(self._members.values())
        self._is_rebalancing = not all(member.is_joining for member in members)
        if self._is_rebalancing:
            return
        self._generation += 1
        for member, share in zip(members, self._shares(members), strict=True):
            # A partition that moves goes to nobody, until its owner has given it up and asked for another rebalance.
            free = {p for p in share if not any(p in other.owned for other in members if other is not member)}
            member.assignment, member.heard_s = (self._generation, free), self._kafka.scheduler.now_s
            member.joined.set()

    def _shares(self, members):
        """Divide the partitions evenly, and move as few as that allows."""
        topics = sorted({topic for member in members for topic in member.topics} & self._kafka.topics.keys())
        partitions = [(topic, number) for topic in topics for number in range(len(self._kafka.topics[topic].logs))]
        shares = [[p for p in partitions if p in member.owned] for member in members]
        for partition in partitions:
            if not any(partition in share for share in shares):
                min(shares, key=len).append(partition)
        while shares and len(max(shares, key=len)) > len(min(shares, key=len)) + 1:
            largest, smallest = max(shares, key=len), min(shares, key=len)
            smallest.append(largest.pop())
        return shares
