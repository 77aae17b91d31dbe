"""Works out which shard of a cluster a request is about. An answer from only some of its keys would be wrong."""

from http import HTTPStatus

from sketchd.config.compile.plan import Plan
from sketchd.config.problems import quoted
from sketchd.serve.api.parameters import Parameters
from sketchd.serve.errors import HttpError
from sketchd.serve.status import ClusterStatus


def listing_warnings(cluster: ClusterStatus, plan: Plan, parameters: Parameters) -> list[str]:
    """Return the warnings for a list of keys, which may come from any shards.

    Raises HttpError if the keys are all on one shard, and this instance cannot answer for it.
    """
    shards = cluster.shards_with(plan, parameters.labels("key", plan))
    if len(shards) == 1:
        _require(cluster, plan, min(shards))
    here = {shard for shard, is_exported in cluster.exported.items() if is_exported}
    warnings = []
    if not shards <= here:
        held = f"it holds {len(here)} of the cluster's {cluster.shards} shards"
        warnings.append(f"This instance lists only its own keys: {held}.")
    if plan.name in cluster.withheld:
        warnings.append(_withheld(plan))
    return warnings


def only_shard(cluster: ClusterStatus, plan: Plan, parameters: Parameters) -> int:
    """Return the shard for a query that adds up or compares keys.

    Raises HttpError if the keys may lie on several shards, or this instance cannot answer for theirs.
    """
    sides = [parameters.labels("key", plan), *filter(None, [parameters.labels("other", plan)])]
    shards = set().union(*(cluster.shards_with(plan, labels) for labels in sides))
    if len(shards) > 1:
        example = "&".join(f"key.{label}=VALUE" for label in plan.sketch.by)
        raise HttpError(
            f"these keys lie on several shards, which a cluster does not combine. Name one, as in {example}."
        )
    _require(cluster, plan, min(shards))
    return min(shards)


def _require(cluster: ClusterStatus, plan: Plan, shard: int) -> None:
    if shard not in cluster.exported:
        message = f'shard {shard} holds this key. Ask the instance that has sketchd_shard_exported{{shard="{shard}"}}.'
        raise HttpError(message, HTTPStatus.MISDIRECTED_REQUEST, shard=shard)
    if not cluster.exported[shard]:
        message = f"shard {shard} holds this key, and is not up to date here yet. Try again shortly."
        raise HttpError(message, HTTPStatus.SERVICE_UNAVAILABLE, shard=shard)
    if plan.name in cluster.withheld:
        raise HttpError(_withheld(plan), HTTPStatus.SERVICE_UNAVAILABLE, shard=shard)


def _withheld(plan: Plan) -> str:
    return f"Sketch {quoted(plan.name)} is withheld, because an instance whose config lacks it reads its topics."
