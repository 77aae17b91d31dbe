"""The events that are sent while a release is recorded. Each round is ten seconds of them."""

EVENTS_PER_ROUND = 1000


def numbers_of(round_):
    return range(round_ * EVENTS_PER_ROUND, (round_ + 1) * EVENTS_PER_ROUND)


def requests(round_):
    """Returns requests of seven busy keys and a rare one. A quarter of them come from one user."""

    def request(n):
        key, user = ("rare", n % 3) if n % 250 == 1 else (f"k{n % 7}", n * 7919 % 10_007 if n % 4 else 1)
        return {"ts": 1_600_000_000_000 + 10 * n, "k": key, "u": user, "w": (1 + n * 31 % 997) / 100}

    return [request(n) for n in numbers_of(round_)]


def sampled(round_):
    """Returns requests with sample rates. Those of the key k0 are all 1, and k1 has an unusable one in early rounds."""
    events = requests(round_)[::5]
    for number, event in enumerate(events):
        event["rate"] = 1 if event["k"] == "k0" else (1, 2.5, 100)[number % 3]
    if round_ < 3:
        next(event for event in events if event["k"] == "k1")["rate"] = 0
    return events
