# Replace this in an overlay, and keep `server.listen`.
kafka:
  bootstrap.servers: ${KAFKA_BROKERS:-kafka:9092}
  group.id: sketchd
server: {listen: ":9747"}
cluster: {shards: 12}
# For each shard. With one of three pods gone, the others hold six each: give a pod six times this, and 512MiB more.
limits: {memory: 256MiB}

streams:
  - name: requests
    topics: [web.requests]
    sketches:
      - {name: visitors, type: distinct, by: [service], item: user.id, window: 5m}
      - {name: hot_paths, type: top, item: path, k: 10, window: 5m}
