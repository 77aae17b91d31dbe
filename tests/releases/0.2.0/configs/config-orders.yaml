# yaml-language-server: $schema=sketchd.schema.json
# A database table, followed through Debezium. An update takes the old row out of every sketch and puts the new one in,
# and a delete takes it out, so these sketches describe the table as it is now, with no query to the database. A row:
#
#   {"id": 1001, "customer_id": 17, "product": "sku-3", "status": "open", "country": "DE", "total_cents": 4250}
#
# The database and the connector can stay at their defaults. For TRUNCATE, give the connector skipped.operations=none.

kafka:
  bootstrap.servers: ${KAFKA_BROKERS:-localhost:9092}
server:
  listen: ${LISTEN:-127.0.0.1:9747}

streams:
  - name: orders
    topics: [shop.public.orders]
    format: debezium # fields are the row's columns, and each sketch gets a method that follows deletions
    table: {key: id} # sketchd remembers each row, so changes need no old row, and may come twice
    start: earliest # the topic must reach back to Debezium's snapshot of the table
    sketches:
      # SELECT status, count(*) ... GROUP BY status. No window: a row counts for as long as it exists.
      - {name: orders, type: total, by: [status], max_keys: 20}

      - {name: open_cents, type: total, by: [country], weight: total_cents, where: {status: open}}

      # SELECT count(DISTINCT customer_id) ... WHERE status = 'open'. A customer leaves with their last open order.
      - {name: waiting_customers, type: distinct, item: customer_id, where: {status: open}, error: 0.05}

      - {name: best_sellers, type: top, item: product, weight: total_cents, where: {status: {ne: cancelled}}, k: 10}

      # The rows that a join of the table with itself on customer_id would have.
      - {name: self_join_rows, type: moment, p: 2, item: customer_id}

      # Five customers with an open order, drawn evenly, for a spot check. The API and the page show them.
      - {name: some_waiting, type: sample, item: customer_id, where: {status: open}, size: 5}
