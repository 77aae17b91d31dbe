# yaml-language-server: $schema=sketchd.schema.json
# An API's first dashboard: rate, errors and duration, unique users, and the tenants who fare worst. An event looks like this:
#
#   {"ts": 1767225600000, "service": "billing", "route": "/invoices/{id}", "status": 200, "duration_ms": 41.5,
#    "tenant": "acme", "user": "u17"}
#
# docs/jobs/api-monitoring.md has the queries, and deploy/prometheus/api-alerts.yml the alert.

kafka:
  bootstrap.servers: ${KAFKA_BROKERS:-localhost:9092}
server:
  listen: ${LISTEN:-127.0.0.1:9747}
  auth: ${SERVER_AUTH:-} # none opens the status page and the API to other hosts

x-failed: &failed {status: {gte: 500}}

# All tenants are held, and Prometheus gets the worst twenty. A tenant with a handful of requests is not ranked.
x-worst-tenants: &worst-tenants {by: [tenant], window: 5m, export: {top: 20, min_events: 50}}

streams:
  - name: api
    topics: [api.requests]
    time: ts
    sketches:
      # The route must be a template, and not the path with its ids. Each one is a key.
      - {name: requests, type: counter, by: [service, route], help: Requests.}
      - {name: errors, type: counter, by: [service, route], where: *failed, help: Requests that failed.}
      - name: error_ratio
        type: ratio
        of: *failed
        by: [service, route]
        window: 5m
        help: The share of the requests that failed in the last five minutes.

      # The count up to each of these edges is exact, so put your objectives among them.
      - name: duration
        type: histogram
        by: [service, route]
        value: duration_ms
        buckets: [10, 25, 50, 100, 250, 500, 1000, 2500, 10000]
        help: How long requests took, in milliseconds.

      - {name: users, type: distinct, by: [service], item: user, window: 1h, help: Unique users in the last hour.}

      - <<: *worst-tenants
        name: failing_tenants
        type: ratio
        of: *failed
        help: The share of a tenant's requests that failed in the last five minutes.
      - <<: *worst-tenants
        name: slow_tenants
        type: quantile
        value: duration_ms
        percentiles: [99]
        help: A tenant's 99th percentile of duration in the last five minutes.
