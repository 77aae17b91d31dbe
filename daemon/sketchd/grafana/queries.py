"""Writes the PromQL for a sketch's gauges.

Nothing is summed over instances. In a cluster each series comes from one of them, and each replica estimates the same
stream, so the maximum suits both.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sketchd.config.compile.plan import Plan
from sketchd.grafana.layout import JOB
from sketchd.grafana.panels import IntervalQueries

_KEY, _CHOSEN = "sketchd_key", "sketchd_chosen"


def label_variable(label: str) -> str:
    return f"by_{label}"


def merged_in_range(metrics: Sequence[str], labels: Sequence[str]) -> str:
    """Ask sketchd itself for the dashboard's time range, with the keys merged that these labels' variables select.

    One query has the estimate and its bounds, so that the history is read once.
    """
    matchers = [f'__name__=~"{"|".join(metrics)}"', *map(_chosen, labels)]
    return f"merge by (__name__) ({{{', '.join(matchers)}}}[$__range])"


def incomplete_by_reason(matchers: str, labels: str) -> str:
    """Query the incomplete keys for each reason that has some. A sketch with none gives a 0 without a reason."""
    keys = f"sketchd_incomplete_keys{{{matchers}}}"
    return f"max by ({labels}, reason) ({keys}) > 0 or on ({labels}) max by ({labels}) ({keys})"


@dataclass(frozen=True, slots=True)
class SketchQueries:
    plan: Plan

    @property
    def key_variable(self) -> str:
        return f"key_{self.plan.name}"

    @property
    def key_label(self) -> str:
        """Return the label that identifies a key. A panel repeats over one variable, so several labels are joined."""
        by = list(self.plan.sketch.by)
        return by[0] if len(by) == 1 else _KEY

    def selected(self) -> IntervalQueries:
        """Query all series that the dashboard's variables select."""
        return self._interval(self.selector)

    def of_one_key(self) -> IntervalQueries:
        """Query the series of the key that a repeated panel is for."""
        return IntervalQueries(*map(self._only_its_key, self._interval(self._key_selector)))

    def noise(self) -> str:
        """Query the noise of a distance, for the key that its panel is for if it has keys."""
        if not self.plan.sketch.by:
            return self._merged("max", self.selector("_noise"))
        return self._only_its_key(self._merged("max", self._key_selector("_noise")))

    def largest_keys(self, count: str) -> str:
        peaks = f"abs(max_over_time({self.selector('')}[$__range]))"
        return f"topk({count}, max by ({self.key_label}) ({self._joined(peaks) if self.key_label == _KEY else peaks}))"

    def largest_now(self, count: int) -> IntervalQueries:
        interval = self.selected()
        return IntervalQueries(*(self._among(query, f"topk({count}, abs({interval.estimate}))") for query in interval))

    def largest_in_range(self, count: int) -> IntervalQueries:
        """Query the largest series of the time range, which stay the same from one end of the graph to the other."""
        peaks = f"abs(max_over_time({self.selector('')}[$__range] @ end()))"
        if self.plan.sketch.against:  # an item's largest change may be a fall
            falls = peaks.replace("max_over_time", "min_over_time", 1)
            peaks = f"({peaks} > {falls} or {falls})"
        largest = f"topk({count}, {self._merged('max', peaks, ' @ end()')})"
        return IntervalQueries(*(self._among(query, largest) for query in self.selected()))

    def selector(self, suffix: str) -> str:
        matchers = [JOB, *map(_chosen, self.plan.sketch.by)]
        return f"{self.plan.metric}{suffix}{{{', '.join(matchers)}}}"

    def _key_selector(self, suffix: str) -> str:
        if self.key_label == _KEY:
            return self.selector(suffix)
        return f'{self.plan.metric}{suffix}{{{JOB}, {self.key_label}=~"${{{self.key_variable}}}"}}'

    def _only_its_key(self, query: str) -> str:
        """Keep the series of a repeated panel's key, where that has several labels and no selector can."""
        if self.key_label != _KEY:
            return query
        marked = f'label_replace({self._joined(query)}, "{_CHOSEN}", "yes", "{_KEY}", "${{{self.key_variable}}}")'
        return f'{marked} and on ({_CHOSEN}) label_replace(vector(1), "{_CHOSEN}", "yes", "", "")'

    def _interval(self, selector: Callable[[str], str]) -> IntervalQueries:
        ends = (("max", ""), ("min", "_lower"), ("max", "_upper"))
        estimate, lower, upper = (self._merged(aggregation, selector(suffix)) for aggregation, suffix in ends)
        if self.plan.method.has_variance:  # a sum is NaN if one instance's variance is, and a maximum is not
            is_incomplete = f"unless ({self._merged('sum', selector('_variance'))}) >= 0"
        else:
            is_incomplete = f"and (({upper}) - ({lower})) == +Inf"
        return IntervalQueries(estimate, lower, upper, f"({estimate}) > -Inf {is_incomplete}")

    def _merged(self, aggregation: str, series: str, when: str = "") -> str:
        """Aggregate series over the instances. An instance that is behind counts only for keys that no other has."""
        of = aggregation + _by(self.plan.metric_labels)
        current = f"{series} and on (instance) sketchd_caught_up{{{JOB}}}{when} == 1"
        return f"{of} ({current}) or on ({', '.join(self.plan.sketch.by)}) {of} ({series})"

    def _joined(self, query: str) -> str:
        labels = ", ".join(f'"{label}"' for label in self.plan.sketch.by)
        return f'label_join({query}, "{_KEY}", " / ", {labels})'

    def _among(self, query: str, chosen: str) -> str:
        return f"({query}) and on ({', '.join(self.plan.metric_labels)}) {chosen}"


def _chosen(label: str) -> str:
    return f'{label}=~"${{{label_variable(label)}}}"'


def _by(labels: Sequence[str]) -> str:
    return f" by ({', '.join(labels)})" if labels else ""
