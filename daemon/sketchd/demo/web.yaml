# The sketches of config/web.yaml, over windows short enough to watch, and a stream of payments with a history.
kafka:
  bootstrap.servers: ${BROKERS}
server: {listen: "${LISTEN}", refresh: 500ms, auth: none} # the traffic is made up
snapshots: {path: "${STATE}"}
seed: ${SEED} # new for each run, or the same items would always collide

x-recent: &recent {window: 10s, step: 2s, closed: true}
x-shares: &shares {item: path, against: previous, normalize: true}
x-retained: &retained {window: 5m, step: 5s, closed: true, retain: 6h}

streams:
  - name: payments
    topics: [web.payments]
    time: ts
    sketches:
      - <<: *retained
        name: failed_payments
        type: subset_sum
        help: Payments that were declined or timed out.
        where: {outcome: {ne: paid}}
        keep: [provider, app, country]
      - {<<: *retained, name: payment_latency, type: quantile, value: latency_ms, percentiles: [50, 95]}
      - {<<: *retained, name: payers, type: distinct, by: [app], item: customer, error: 0.1}

  - name: requests
    topics: [web.requests]
    time: ts
    sketches:
      - {<<: *recent, name: skew, type: moment, p: 2, item: user.id, help: "Each user's requests, squared and summed."}
      - {<<: *recent, name: path_entropy, type: entropy, item: path}
      - <<: *recent
        name: bytes_served
        type: subset_sum
        weight: bytes
        size: 2048
        keep: [service, path, country, status]
        subsets:
          errors: {status: {gte: 500}}
      - {<<: *recent, name: mix, type: subset_sum, keep: [service, path, country, status], against: previous, step: 1s}
      - {<<: *recent, name: visitors, type: distinct, method: kmv, by: [service], item: user.id, error: 0.05}
      - {<<: [*recent, *shares], name: drift, type: distance, by: [service], noise: true}
      - {<<: [*recent, *shares], name: moved_paths, type: top, k: 3, error: 0.01}
      - {<<: *recent, name: scanners, type: top, item: user.id, distinct: path, k: 3}
      - {<<: *recent, name: audience, type: turnover, item: user.id, error: 0.05}
      - {<<: *recent, name: hot_paths, type: top, item: path, k: 3, error: 0.02}
      - {<<: *recent, name: requests, type: total, by: [service]}
      - {<<: *recent, name: latency, type: quantile, value: latency_ms, percentiles: [50, 99]}
      - {<<: *recent, name: statuses, type: frequency, item: status, watch: [404, 503]}
