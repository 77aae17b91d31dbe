# Replace this in an overlay, and keep `server.listen`. See config/ for more sketches.
kafka:
  bootstrap.servers: ${KAFKA_BROKERS:-kafka:9092}
server: {listen: ":9747"}
limits: {memory: 1GiB} # give the pod 512MiB more, for Python and the Kafka client

streams:
  - name: requests
    topics: [web.requests]
    sketches:
      - {name: visitors, type: distinct, by: [service], item: user.id, window: 5m}
      - {name: hot_paths, type: top, item: path, k: 10, window: 5m}
