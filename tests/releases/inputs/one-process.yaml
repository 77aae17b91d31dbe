# The process whose snapshot is recorded. Its later answers do not depend on the order in which partitions are read.
# It starts without the sketches whose names begin with "added", and with room for 3 keys in those that begin with
# "widened".
snapshots: {every: 1h}

x-timed: &timed {time: ts, clock: event}
x-recent: &recent {window: 30s, step: 5s}
x-early: &early {where: {ts: {lt: 1600000030000}}}  # where the size of a batch matters, later events are left out

streams:
  - name: requests
    <<: *timed
    topics: [requests]
    sketches:
      - {name: requests, type: total, by: [k]}
      - {name: limited, type: total, by: [k], weight: w, max_keys: 3}
      - {name: widened, type: total, by: [k], weight: 2}
      - {name: widened_recent, type: total, by: [k], weight: 2, <<: *recent}
      - {name: exaloglog, type: distinct, method: exaloglog, by: [k], item: u, error: 0.2}
      - {name: misra_gries, type: top, method: misra_gries, item: u, weight: w, k: 3, size: 64, <<: *early}
      - {name: spreaders, type: top, item: k, distinct: u, k: 3, size: 128}
      - {name: moved, type: top, item: k, weight: w, k: 2, window: 10s, closed: true, against: previous}
      - {name: turnover, type: turnover, item: u, size: 32, window: 10s, closed: true}
      - {name: drift, type: distance, item: u, against: previous, window: 10s, closed: true, width: 16,
         normalize: true, noise: true}
      - {name: daily, type: total, calendar: day}
      - {name: added_weight, type: total, by: [k], weight: v, backfill: true}
      - {name: added_recent, type: total, by: [k], window: 1m, step: 5s}
      - {name: added_unfilled, type: total, weight: 3, backfill: false, <<: *recent}
      - {name: added_since, type: total, weight: 4}
  - name: lossy
    <<: *timed
    topics: [lossy]
    sketches:
      - {name: lossy, type: total, by: [k]}
      - {name: lossy_users, type: distinct, item: u, size: 64}
      - {name: lossy_recent, type: total, <<: *recent}
      - {name: lossy_latest, type: total, window: 10s, step: 5s}
      - {name: added_lossy, type: total, weight: 2, backfill: true}
  - name: latest
    <<: *timed
    topics: [latest]
    start: latest
    retract_when: {undo: true}
    sketches:
      - {name: latest, type: total, by: [k]}
      - {name: latest_recent, type: total, <<: *recent}
  - name: sampled
    <<: *timed
    topics: [sampled]
    sample_rate: rate
    sketches:
      - {name: sampled, type: total, by: [k], weight: w}
      - {name: sampled_recent, type: total, by: [k], <<: *recent}
      - {name: sampled_users, type: distinct, item: u, size: 64}
      - {name: sampled_spread, type: quantile, value: w, error: 0.05}
  - name: changes
    topics: [changes]
    format: debezium
    sketches:
      - {name: changes, type: total, by: [k]}
  - name: orders
    <<: *timed
    topics: [orders]
    format: debezium
    table: {key: id}
    sketches:
      - {name: orders, type: total, by: [k]}
      - {name: orders_recent, type: total, by: [k], <<: *recent}
      - {name: added_to_table, type: total, by: [k], weight: v}
  - name: stock
    topics: [stock]
    format: debezium
    table: {key: id}
    sketches:
      - {name: stock, type: total, by: [k]}
      - {name: stock_weight, type: total, weight: v}
  - name: prices
    topics: [prices]
    format: debezium
    table: {key: id}
    sketches:
      - {name: prices, type: total}
      - {name: prices_notes, type: distinct, item: note, error: 0.5}
