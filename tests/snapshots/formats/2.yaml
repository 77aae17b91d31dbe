# A table, whose stored rows the second half of the events replaces. Never change a line: add sketches in a new file.
streams:
  - name: events
    topics: [events]
    time: ts
    clock: event
    table: {key: [k, bucket]}
    fields: {bucket: i % 1500}
    sketches:
      - {name: sum, type: total, by: [k], weight: w}
      - {name: recent, type: total, by: [k], window: 4s, step: 2s}
      - {name: items, type: distinct, by: [k], item: i, error: 0.3}
