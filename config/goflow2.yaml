# yaml-language-server: $schema=sketchd.schema.json
# NetFlow, IPFIX and sFlow as goflow2 writes them with -format=bin: Protobuf messages that each follow their length.
# This needs the extra: pip install 'sketchd[protobuf]'

kafka:
  bootstrap.servers: ${KAFKA_BROKERS:-localhost:9092}
server:
  listen: ${LISTEN:-127.0.0.1:9747}

x-recent: &recent {window: 5m, step: 1m}

streams:
  - name: goflow2
    topics: [flow-messages]
    start: latest # flow topics are large, and only the last minutes matter
    format: protobuf
    schema: config/goflow2.proto
    delimited: true
    time: time_received_ns
    fields:
      exporter: ip(sampler_address)
      src: ip(src_addr)
      dst_net: network(dst_addr, 24, 48)
      # A router that samples one packet in n reports n, and one that does not reports 0. The bounds below are those
      # of this product: they do not allow for the router's sampling.
      volume: bytes * max(sampling_rate, 1)
    sketches:
      - {<<: *recent, name: flow_volume, type: total, by: [exporter], weight: volume}
      - {<<: *recent, name: senders, type: top, item: src, weight: volume}
      - {<<: *recent, name: receiving_networks, type: top, item: dst_net, weight: volume}
      - {<<: *recent, name: services, type: top, item: [proto, dst_port], weight: volume}
      - {<<: *recent, name: outside_sources, type: distinct, item: src, where: {src: {not: {cidr: [10.0.0.0/8, "fc00::/7"]}}}}
