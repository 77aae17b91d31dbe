# yaml-language-server: $schema=sketchd.schema.json
# Web traffic: who comes, what is hot, what is slow, and what has changed. An event looks like this:
#
#   {"ts": 1767225600000, "service": "shop", "user": {"id": "u17"}, "path": "/products/3",
#    "status": 200, "bytes": 8200, "latency_ms": 41.5, "country": "DE"}
#
# `sketchd demo --send-to localhost:9092` writes such events to your Kafka.

kafka:
  bootstrap.servers: ${KAFKA_BROKERS:-localhost:9092}
server:
  listen: ${LISTEN:-127.0.0.1:9747}
  auth: ${SERVER_AUTH:-} # none opens the status page and the API to other hosts

# Options that several sketches share. A key that starts with x- is ignored, so it can hold an anchor.
# A closed window consists of whole steps, so its totals are exact, and sketches with the same step cover the same time.
x-recent: &recent {window: 30s, step: 5s, closed: true}

streams:
  - name: requests
    topics: [web.requests]
    time: ts # without this, the Kafka record's timestamp
    sketches:
      # Exact, and here to compare the others with.
      # "retain" keeps a history, which answers for any range of time.
      - {<<: *recent, name: requests, type: total, by: [service], retain: 7d}

      # With "kmv" in place of the default method, the API can tell how many visitors two services share.
      - {<<: *recent, name: visitors, type: distinct, method: kmv, by: [service], item: user.id, error: 0.03, retain: 7d}

      # Ten series, however many paths there are.
      - {<<: *recent, name: hot_paths, type: top, item: path, k: 10, retain: 7d}

      # The sum of each user's requests, squared. It leaps when one client hammers the site.
      - {<<: *recent, name: skew, type: moment, p: 2, item: user.id}

      # In bits. It falls when requests crowd onto fewer paths.
      - {<<: *recent, name: path_entropy, type: entropy, item: path}

      # How far the paths' shares are from those of the window before: 0 if alike, and at most 1.41.
      - <<: *recent
        name: drift
        type: distance
        by: [service]
        item: path
        against: previous
        normalize: true # so that more of the same traffic is no drift
        noise: true # also export how far apart chance alone puts two windows

      # What moved: the paths whose shares rose or fell most since the window before.
      - {<<: *recent, name: moved_paths, type: top, item: path, k: 5, against: previous, normalize: true}

      # Who is scanning: the users who ask for the most different paths.
      - {<<: *recent, name: scanners, type: top, item: user.id, distinct: path, k: 3}

      # How many visitors are new, how many were in the window before too, and how many have gone.
      - {<<: *recent, name: audience, type: turnover, item: user.id, error: 0.03}

      - {<<: *recent, name: latency, type: quantile, value: latency_ms, percentiles: [50, 99]}

      - {<<: *recent, name: statuses, type: frequency, item: status, watch: [404, 503]}

      # A weighted sample of the requests. The subsets go to Prometheus. Any other over the kept fields can be asked
      # for afterwards, on the status page or through the API.
      - <<: *recent
        name: bytes_served
        type: subset_sum
        weight: bytes
        keep: [service, path, country, status]
        subsets:
          errors: {status: {gte: 500}}

      # What differs from the window before: the values of these fields, and pairs of them, that an alert can name.
      - {<<: *recent, name: mix, type: subset_sum, keep: [service, path, country, status], against: previous, step: 3s}
