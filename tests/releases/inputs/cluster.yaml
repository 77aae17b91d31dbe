# The cluster whose topics are recorded. Its answers do not depend on the order in which partitions are read.
kafka: {group.id: recorded, session.timeout.ms: 4000}
cluster: {shards: 3, commit_every: 200ms}
snapshots: {every: 1h}

x-each: &each {by: [k], item: u, weight: w}
x-events: &events {type: subset_sum, by: [k], weight: w, size: 16, keep: [u], subsets: {low: {u: {lt: 99}}}}

streams:
  - name: requests
    topics: [requests]
    time: ts
    clock: event
    sketches:
      - {name: exact_weight, type: total, by: [k], weight: w}
      - {name: exact_recent, type: total, by: [k], window: 30s, step: 5s}
      - {name: exact_low, type: total, where: {u: {lt: 99}}}
      - {<<: *each, name: hll, type: distinct, size: 64}
      - {name: kmv, type: distinct, method: kmv, item: u, size: 32, window: 30s, step: 10s, closed: true}
      - {<<: *each, name: top, type: top, k: 1, width: 64}
      - {<<: *each, name: frequency, type: frequency, watch: [1, 2], method: count_sketch, width: 32}
      - {<<: *each, name: ams, type: moment, p: 2, width: 16}
      - {<<: *each, name: stable, type: moment, p: 0.5, size: 32}
      - {<<: *each, name: canary, type: distance, against: {k: k0}, width: 16}
      - {name: drift, type: distance, item: u, against: previous, window: 10s, closed: true, width: 16}
      - {<<: *each, name: entropy, type: entropy, size: 32}
      - {name: ddsketch, type: quantile, by: [k], value: w, error: 0.05}
      - {<<: *events, name: priority}
      - {<<: *events, name: reservoir, method: reservoir}
      - {name: exaloglog, type: distinct, method: exaloglog, by: [k], item: u, error: 0.2}
      - {name: misra_gries, type: top, method: misra_gries, item: k, weight: w, k: 3, size: 64}
      - {name: spreaders, type: top, item: k, distinct: u, k: 3, size: 128}
      - {name: moved, type: top, item: k, weight: w, k: 2, window: 10s, closed: true, against: previous}
      - {name: turnover, type: turnover, item: u, size: 32, window: 10s, closed: true}
  - name: sampled
    topics: [sampled]
    sample_rate: rate
    sketches:
      - {name: sampled, type: total, by: [k], weight: w}
      - {name: sampled_users, type: distinct, item: u, size: 64}
      - {name: sampled_spread, type: quantile, value: w, error: 0.05}
  - name: lossy
    topics: [lossy]
    time: ts
    clock: event
    sketches:
      - {name: exact_lossy, type: total, by: [k]}
      - {name: exact_lossy_recent, type: total, by: [k], window: 15s, step: 5s}
  - name: carts
    topics: [carts]
    start: latest
    retract_when: {undo: true}
    sketches:
      - {name: exact_carts, type: total, by: [k]}
      - {name: l0, type: distinct, item: u, error: 0.5}
      - {name: sample, type: sample, item: u, size: 2, text_bytes: 7}
