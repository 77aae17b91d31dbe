# promtool test rules alerts.test.yml
# In each test, instance "b" comes close to the alert and must not raise it.
rule_files: [alerts.yml, web-alerts.yml, api-alerts.yml]
evaluation_interval: 30s

tests:
  - name: SketchdDown
    interval: 1m
    input_series:
      - series: 'up{instance="a", job="sketchd"}'
        values: 1 0x10
      - series: 'up{instance="b", job="sketchd"}'
        values: 1 0 0 0 1x7
    alert_rule_test:
      - {alertname: SketchdDown, eval_time: 4m}
      - alertname: SketchdDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: sketchd, instance: a, severity: critical}
            exp_annotations:
              summary: "Prometheus cannot scrape a."
              runbook: docs/alerts.md#sketchddown

  - name: SketchdStalled
    interval: 1m
    input_series:
      - series: 'sketchd_last_refresh_timestamp_seconds{instance="a"}'
        values: 0x10
      - series: 'sketchd_last_refresh_timestamp_seconds{instance="b"}'
        values: 0+60x10
    alert_rule_test:
      - {alertname: SketchdStalled, eval_time: 5m}
      - alertname: SketchdStalled
        eval_time: 7m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: "a serves estimates that are 7m 0s old."
              runbook: docs/alerts.md#sketchdstalled

  - name: SketchdBehind
    interval: 1m
    input_series:
      - series: 'sketchd_caught_up{instance="a"}'
        values: 1x10 0x5 1 0x20
      - series: 'sketchd_caught_up{instance="b"}'
        values: 1x20 0x2 1x20
    alert_rule_test:
      - {alertname: SketchdBehind, eval_time: 15m}
      - alertname: SketchdBehind
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: "a is behind Kafka, so its estimates lack recent events."
              runbook: docs/alerts.md#sketchdbehind

  - name: SketchdClockHeld and SketchdLate
    interval: 1m
    input_series:
      - series: 'sketchd_stream_behind{instance="a", stream="stuck"}'
        values: 1x20
      - series: 'sketchd_stream_behind{instance="a", stream="local"}'
        values: 0x20
      - series: 'sketchd_stream_delay_seconds{instance="a", stream="local"}'
        values: 18001x20
      - series: 'sketchd_stream_late_ratio{instance="a", stream="mixed"}'
        values: 0.05x20
      - series: 'sketchd_incomplete_keys{instance="a", sketch="n", reason="behind"}'
        values: 3x20
      - series: 'sketchd_incomplete_keys{instance="a", sketch="n", reason="delayed"}'
        values: 3x20
      - series: 'sketchd_stream_behind{instance="b", stream="restarted"}'
        values: 1x8 0x12
      - series: 'sketchd_stream_delay_seconds{instance="b", stream="restarted"}'
        values: 125x20
      - series: 'sketchd_stream_late_ratio{instance="b", stream="restarted"}'
        values: 0.2x10 0.001x10
    alert_rule_test:
      - {alertname: SketchdClockHeld, eval_time: 9m}
      - {alertname: SketchdLate, eval_time: 14m}
      - {alertname: SketchdIncomplete, eval_time: 20m}
      - alertname: SketchdClockHeld
        eval_time: 12m
        exp_alerts:
          - exp_labels: {instance: a, stream: stuck, severity: warning}
            exp_annotations:
              summary: "The clock of stream stuck is held back, so its answers are old."
              runbook: docs/alerts.md#sketchdclockheld
          - exp_labels: {instance: a, stream: local, severity: warning}
            exp_annotations:
              summary: "The clock of stream local is held back, so its answers are old."
              runbook: docs/alerts.md#sketchdclockheld
      - alertname: SketchdLate
        eval_time: 18m
        exp_alerts:
          - exp_labels: {instance: a, stream: mixed, severity: warning}
            exp_annotations:
              summary: "5% of the events of stream mixed come later than its delay."
              runbook: docs/alerts.md#sketchdlate

  - name: SketchdRejecting
    interval: 1m
    input_series:
      - series: 'sketchd_events_total{instance="a", stream="s"}'
        values: 0+1000x20
      - series: 'sketchd_rejected_events_total{instance="a", stream="s", reason="empty"}'
        values: 0+8x20
      - series: 'sketchd_rejected_events_total{instance="a", stream="s", reason="no_time"}'
        values: 0+7x20
      - series: 'sketchd_events_total{instance="b", stream="s"}'
        values: 0+1000x20
      - series: 'sketchd_rejected_events_total{instance="b", stream="s", reason="empty"}'
        values: 0+9x20
    alert_rule_test:
      - {alertname: SketchdRejecting, eval_time: 9m}
      - alertname: SketchdRejecting
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, stream: s, severity: warning}
            exp_annotations:
              summary: "1.5% of the records of stream s are unreadable."
              runbook: docs/alerts.md#sketchdrejecting

  - name: SketchdSkipping
    interval: 1m
    input_series:
      - series: 'sketchd_events_total{instance="a", stream="small"}'
        values: 0+1000x20
      - series: 'sketchd_events_total{instance="a", stream="large"}'
        values: 0+1000000x20
      - series: 'sketchd_sketch_stream_info{instance="a", sketch="revenue", stream="small"}'
        values: 1x20
      - series: 'sketchd_sketch_stream_info{instance="a", sketch="sizes", stream="small"}'
        values: 1x20
      - series: 'sketchd_sketch_stream_info{instance="a", sketch="latency", stream="large"}'
        values: 1x20
      - series: 'sketchd_skipped_events_total{instance="a", sketch="revenue", reason="not_a_number"}'
        values: 0+20x20
      - series: 'sketchd_skipped_events_total{instance="a", sketch="sizes", reason="missing_value"}'
        values: 0+900x20
      - series: 'sketchd_skipped_events_total{instance="a", sketch="latency", reason="not_a_number"}'
        values: 0+20x20
      - series: 'sketchd_incomplete_keys{instance="a", sketch="latency", reason="unreadable"}'
        values: 5x20
    alert_rule_test:
      - {alertname: SketchdIncomplete, eval_time: 20m}
      - {alertname: SketchdSkipping, eval_time: 9m}
      - alertname: SketchdSkipping
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, sketch: revenue, stream: small, severity: warning}
            exp_annotations:
              summary: "Sketch revenue cannot use the values in 2% of the events."
              runbook: docs/alerts.md#sketchdskipping

  - name: SketchdMisdated
    interval: 1m
    input_series:
      - series: 'sketchd_events_total{instance="a", stream="local"}'
        values: 0+1000x20
      - series: 'sketchd_misdated_events_total{instance="a", stream="local"}'
        values: 0+1000x20
      - series: 'sketchd_events_total{instance="a", stream="stragglers"}'
        values: 0+1000x20
      - series: 'sketchd_misdated_events_total{instance="a", stream="stragglers"}'
        values: 0+9x20
    alert_rule_test:
      - {alertname: SketchdMisdated, eval_time: 9m}
      - alertname: SketchdMisdated
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, stream: local, severity: warning}
            exp_annotations:
              summary: "100% of the new events of stream local are dated outside a window."
              runbook: docs/alerts.md#sketchdmisdated

  - name: SketchdFieldMissing
    interval: 1m
    input_series:
      - series: 'sketchd_incomplete_keys{instance="a", sketch="errors", reason="missing_field"}'
        values: 0x2 1x20
      - series: 'sketchd_incomplete_keys{instance="a", sketch="rare", reason="missing_field"}'
        values: 1x3 0x20
    alert_rule_test:
      - {alertname: SketchdFieldMissing, eval_time: 6m}
      - {alertname: SketchdIncomplete, eval_time: 20m}
      - alertname: SketchdFieldMissing
        eval_time: 9m
        exp_alerts:
          - exp_labels: {instance: a, sketch: errors, reason: missing_field, severity: warning}
            exp_annotations:
              summary: "Sketch errors needs a field that events do not have."
              runbook: docs/alerts.md#sketchdfieldmissing

  - name: SketchdSnapshotStale
    interval: 1m
    input_series:
      - series: 'sketchd_snapshot_last_success_timestamp_seconds{instance="a"}'
        values: 60x20
      - series: 'sketchd_snapshot_last_success_timestamp_seconds{instance="b"}'
        values: 0x7 480+60x12
    alert_rule_test:
      - {alertname: SketchdSnapshotStale, eval_time: 15m}
      - alertname: SketchdSnapshotStale
        eval_time: 18m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: "a has written no snapshot for over 10 minutes."
              runbook: docs/alerts.md#sketchdsnapshotstale

  - name: SketchdDataGap
    interval: 1m
    input_series:
      - series: 'sketchd_lost_events_total{instance="a", topic="t"}'
        values: 0x70 500x80
      - series: 'sketchd_lost_events_total{instance="b", topic="t"}'
        values: 0x150
    alert_rule_test:
      - {alertname: SketchdDataGap, eval_time: 70m}
      - alertname: SketchdDataGap
        eval_time: 72m
        exp_alerts:
          - exp_labels: {instance: a, topic: t, severity: warning}
            exp_annotations:
              summary: "Records of t were deleted before a read them."
              runbook: docs/alerts.md#sketchddatagap
      - {alertname: SketchdDataGap, eval_time: 140m}

  - name: SketchdDataGap, found at the start after an outage
    interval: 1m
    input_series:
      - series: 'sketchd_lost_events_total{instance="a", topic="t"}'
        values: _x90 500x80
      - series: 'sketchd_lost_events_total{instance="b", topic="t"}'
        values: _x90 0x80
    alert_rule_test:
      - {alertname: SketchdDataGap, eval_time: 80m}
      - alertname: SketchdDataGap
        eval_time: 92m
        exp_alerts:
          - exp_labels: {instance: a, topic: t, severity: warning}
            exp_annotations:
              summary: "Records of t were deleted before a read them."
              runbook: docs/alerts.md#sketchddatagap
      - {alertname: SketchdDataGap, eval_time: 160m}

  - name: SketchdIncomplete and SketchdStillFilling
    interval: 1m
    input_series:
      - series: 'sketchd_incomplete_keys{instance="a", sketch="orders", reason="unmatched"}'
        values: 3x30 0x100
      - series: 'sketchd_incomplete_keys{instance="a", sketch="orders", reason="lost"}'
        values: 0x130
      - series: 'sketchd_incomplete_keys{instance="a", sketch="healing", reason="lost"}'
        values: 5x10 0x120
      - series: 'sketchd_incomplete_keys{instance="a", sketch="crowded", reason="overflowed"}'
        values: 1x30 0x100
      - series: 'sketchd_incomplete_keys{instance="a", sketch="hourly", reason="filling"}'
        values: 9x65 0x65
      - series: 'sketchd_incomplete_keys{instance="a", sketch="daily", reason="filling"}'
        values: 9x130
      - series: 'sketchd_incomplete_keys{instance="a", sketch="sources", reason="sampled"}'
        values: 4x130
    alert_rule_test:
      - {alertname: SketchdIncomplete, eval_time: 10m}
      - alertname: SketchdIncomplete
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, sketch: orders, reason: unmatched, severity: warning}
            exp_annotations:
              summary: "Sketch orders lacks events in 3 of its keys (unmatched)."
              runbook: docs/alerts.md#sketchdincomplete
          - exp_labels: {instance: a, sketch: crowded, reason: overflowed, severity: warning}
            exp_annotations:
              summary: "Sketch crowded lacks events in 1 of its keys (overflowed)."
              runbook: docs/alerts.md#sketchdincomplete
      - {alertname: SketchdIncomplete, eval_time: 40m}
      - {alertname: SketchdStillFilling, eval_time: 64m}
      - alertname: SketchdStillFilling
        eval_time: 125m
        exp_alerts:
          - exp_labels: {instance: a, sketch: daily, reason: filling, severity: info}
            exp_annotations:
              summary: "Sketch daily still lacks events from before its start."
              runbook: docs/alerts.md#sketchdstillfilling

  - name: SketchdKeyOverflow
    interval: 1m
    input_series:
      - series: 'sketchd_overflowed_events_total{instance="a", sketch="v", limit="max_keys"}'
        values: 0+5x20
      - series: 'sketchd_overflowed_events_total{instance="b", sketch="v", limit="max_keys"}'
        values: 0+5x3 15x17
    alert_rule_test:
      - {alertname: SketchdKeyOverflow, eval_time: 10m}
      - alertname: SketchdKeyOverflow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, sketch: v, limit: max_keys, severity: warning}
            exp_annotations:
              summary: "Sketch v has no room for new keys."
              runbook: docs/alerts.md#sketchdkeyoverflow

  - name: SketchdUndersized
    interval: 1m
    input_series:
      - series: 'sketchd_undersized_keys{instance="a", sketch="v"}'
        values: 5x40
      - series: 'sketchd_keys{instance="a", sketch="v"}'
        values: 10x40
      - series: 'sketchd_undersized_keys{instance="b", sketch="v"}'
        values: 0x10 1 0 0 1 0x30
      - series: 'sketchd_keys{instance="b", sketch="v"}'
        values: 1x40
    alert_rule_test:
      - {alertname: SketchdUndersized, eval_time: 25m}
      - alertname: SketchdUndersized
        eval_time: 35m
        exp_alerts:
          - exp_labels: {instance: a, sketch: v, severity: info}
            exp_annotations:
              summary: "50% of the keys of sketch v miss its target error."
              runbook: docs/alerts.md#sketchdundersized

  - name: SketchdReloadFailed
    interval: 1m
    input_series:
      - series: 'sketchd_config_last_reload_successful{instance="a"}'
        values: 1 0x20
      - series: 'sketchd_config_last_reload_successful{instance="b"}'
        values: 1 0x4 1x15
    alert_rule_test:
      - {alertname: SketchdReloadFailed, eval_time: 9m}
      - alertname: SketchdReloadFailed
        eval_time: 12m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: "a could not reload its config."
              runbook: docs/alerts.md#sketchdreloadfailed

  - name: SketchdLookupUnusable
    interval: 1m
    input_series:
      - series: 'sketchd_lookup_last_read_successful{instance="a", stream="web", lookup="tenants"}'
        values: 1 0x20
      - series: 'sketchd_lookup_last_read_successful{instance="a", stream="web", lookup="sites"}'
        values: 1 0x4 1x15
    alert_rule_test:
      - {alertname: SketchdLookupUnusable, eval_time: 9m}
      - alertname: SketchdLookupUnusable
        eval_time: 12m
        exp_alerts:
          - exp_labels: {instance: a, stream: web, lookup: tenants, severity: warning}
            exp_annotations:
              summary: "a cannot use the file of look-up tenants in stream web."
              runbook: docs/alerts.md#sketchdlookupunusable

  # Here "b" is past the threshold, but behind; and at first only the estimate of "a" is, not its bound.
  # Checkout has so few events that its distance is within the noise, and search is beyond it but under the floor.
  - name: WebTrafficDrifted
    interval: 1m
    input_series:
      - series: 'sketch_drift_lower{instance="a", job="j", service="shop"}'
        values: 0.09x4 0.3x5
      - series: 'sketch_drift_noise{instance="a", job="j", service="shop"}'
        values: 0.02x10
      - series: 'sketch_drift_noise{instance="b", job="j", service="shop"}'
        values: 0.02x10
      - series: 'sketch_drift_lower{instance="a", job="j", service="checkout"}'
        values: 0.25x10
      - series: 'sketch_drift_noise{instance="a", job="j", service="checkout"}'
        values: 0.33x10
      - series: 'sketch_drift_lower{instance="a", job="j", service="search"}'
        values: 0.05x10
      - series: 'sketch_drift_noise{instance="a", job="j", service="search"}'
        values: 0.01x10
      - series: 'sketch_drift{instance="a", job="j", service="shop"}'
        values: 0.35x10
      - series: 'sketch_drift_lower{instance="b", job="j", service="shop"}'  # it is behind
        values: 0x10
      - series: 'sketch_mix_differs{instance="a", job="j", values="country=US,path=/export"}'
        values: 0.24x10
      - series: 'sketch_mix_differs{instance="a", job="j", values="status=200"}'
        values: -0.1x10
      - series: 'sketch_mix_differs{instance="c", job="another", values="status=503"}'
        values: 0.1x10
    alert_rule_test:
      - {alertname: WebTrafficDrifted, eval_time: 4m}
      - alertname: WebTrafficDrifted
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: j, service: shop, severity: warning}
            exp_annotations:
              summary: "The mix of paths on shop has changed."
              what_differs: "country=US,path=/export is up by 24% of all requests. "
              runbook: docs/alerts.md#alerts-on-drift

  - name: WebSlow
    interval: 1m
    input_series:
      - series: 'sketch_latency_lower{instance="a", job="j", percentile="99"}'
        values: 399x4 401x5
      - series: 'sketch_latency{instance="a", job="j", percentile="99"}'
        values: 405x10
      - series: 'sketch_requests_lower{instance="a", job="j", service="shop"}'
        values: 300x7 299x2
      - series: 'sketch_requests_lower{instance="b", job="j", service="shop"}'
        values: 300x7 299x2
      - series: 'sketch_requests_lower{instance="a", job="j", service="search"}'
        values: 200x10
      - series: 'sketch_latency_lower{instance="b", job="j", percentile="99"}'  # it is behind
        values: -Inf -Inf -Inf -Inf -Inf -Inf -Inf -Inf -Inf -Inf -Inf
    alert_rule_test:
      - {alertname: WebSlow, eval_time: 4m}
      - {alertname: WebSlow, eval_time: 9m}
      - alertname: WebSlow
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: j, severity: warning}
            exp_annotations:
              summary: "The slowest 1% of requests take at least 401 ms."
              runbook: docs/alerts.md#alerts-on-estimates

  - name: WebVisitorsGone
    interval: 1m
    input_series:
      - series: 'sketch_visitors_upper{instance="a", job="j", service="shop"}'
        values: 101x4 99x5
      - series: 'sketch_visitors{instance="a", job="j", service="shop"}'
        values: 95x10
      - series: 'sketch_visitors_upper{instance="b", job="j", service="shop"}'  # it is behind
        values: +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf +Inf
    alert_rule_test:
      - {alertname: WebVisitorsGone, eval_time: 4m}
      - alertname: WebVisitorsGone
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: j, service: shop, severity: warning}
            exp_annotations:
              summary: "shop has at most 99 visitors."
              runbook: docs/alerts.md#alerts-on-estimates

  - name: WebVisitorsGone goes on when the series has gone, unless events may be missing
    interval: 1m
    input_series:
      - series: 'sketch_visitors{instance="a", job="j", service="shop"}'
        values: 0x3 stale
      - series: 'sketch_visitors_upper{instance="a", job="j", service="shop"}'
        values: 0x3 stale
      - series: 'sketchd_incomplete_keys{instance="a", job="j", sketch="visitors", reason="lost"}'
        values: 0x20 1x5
      - series: 'sketchd_incomplete_keys{instance="a", job="j", sketch="visitors", reason="behind"}'
        values: 0x10 1x2 0x13
      - series: 'sketchd_sketch_info{instance="a", job="j", sketch="visitors"}'
        values: 1x25
      - series: 'sketchd_shards{instance="a", job="j"}'
        values: 2x25
      - series: 'sketchd_shard_exported{instance="a", job="j", shard="0"}'
        values: 1x25
      - series: 'sketchd_shard_exported{instance="b", job="j", shard="1"}'
        values: 1x15 0 0 1x8
    alert_rule_test:
      - alertname: WebVisitorsGone
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: j, service: shop, severity: warning}
            exp_annotations:
              summary: "shop has at most 0 visitors."
              runbook: docs/alerts.md#alerts-on-estimates
      - {alertname: WebVisitorsGone, eval_time: 12m}
      - {alertname: WebVisitorsGone, eval_time: 17m}
      - {alertname: WebVisitorsGone, eval_time: 22m}

  - name: Alerts on estimates are quiet while a bound is open, and fire on a true 0
    interval: 1m
    input_series:
      - series: 'sketch_visitors{instance="a", job="j", service="shop"}'
        values: 0x10
      - series: 'sketch_visitors_upper{instance="a", job="j", service="shop"}'
        values: +Inf +Inf +Inf +Inf +Inf +Inf 0x4
      - series: 'sketch_latency{instance="a", job="j", percentile="99"}'
        values: 900x5
      - series: 'sketch_latency_lower{instance="a", job="j", percentile="99"}'
        values: -Inf -Inf -Inf -Inf -Inf -Inf
      - series: 'sketch_drift{instance="a", job="j", service="shop"}'
        values: 0.9x5
      - series: 'sketch_drift_lower{instance="a", job="j", service="shop"}'
        values: 0x5
      - series: 'sketch_drift_noise{instance="a", job="j", service="shop"}'
        values: NaN NaN NaN NaN NaN NaN
    alert_rule_test:
      - {alertname: WebVisitorsGone, eval_time: 5m}
      - {alertname: WebSlow, eval_time: 5m}
      - {alertname: WebTrafficDrifted, eval_time: 5m}
      - alertname: WebVisitorsGone
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: j, service: shop, severity: warning}
            exp_annotations:
              summary: "shop has at most 0 visitors."
              runbook: docs/alerts.md#alerts-on-estimates

  - name: SketchdShardUnowned
    interval: 1m
    input_series:
      - series: 'sketchd_shards{instance="a", job="a"}'
        values: 3x10
      - series: 'sketchd_shard_exported{instance="a", job="a", shard="0"}'
        values: 1x10
      - series: 'sketchd_shard_exported{instance="a", job="a", shard="1"}'
        values: 0x10
      - series: 'sketchd_shards{instance="b", job="b"}'
        values: 1x10
      - series: 'sketchd_shard_exported{instance="b", job="b", shard="0"}'
        values: 1 0 0 0 1x7
      - series: 'sketchd_shards{instance="c", job="c"}'
        values: 4x10
    alert_rule_test:
      - {alertname: SketchdShardUnowned, eval_time: 4m}
      - alertname: SketchdShardUnowned
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: a, severity: critical}
            exp_annotations:
              summary: "No instance exports 2 of the cluster's shards, so their keys are missing."
              runbook: docs/alerts.md#sketchdshardunowned
          - exp_labels: {job: c, severity: critical}
            exp_annotations:
              summary: "No instance exports 4 of the cluster's shards, so their keys are missing."
              runbook: docs/alerts.md#sketchdshardunowned

  - name: SketchdShuffleLag
    interval: 1m
    input_series:
      - series: 'sketchd_shuffle_lag_seconds{instance="a", shard="3"}'
        values: 0+60x10
      - series: 'sketchd_shuffle_lag_seconds{instance="b", shard="4"}'
        values: 1 70 130 1x8
    alert_rule_test:
      - {alertname: SketchdShuffleLag, eval_time: 6m}
      - alertname: SketchdShuffleLag
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: a, shard: "3", severity: warning}
            exp_annotations:
              summary: "Shard 3 is 8m 0s behind the shuffle topic."
              runbook: docs/alerts.md#sketchdshufflelag

  - name: SketchdSketchWithheld
    interval: 1m
    input_series:
      - series: 'sketchd_sketch_withheld{instance="a", job="j", sketch="a"}'
        values: 1x40
      - series: 'sketchd_sketch_withheld{instance="b", job="j", sketch="b"}'
        values: 1x20 stale
    alert_rule_test:
      - {alertname: SketchdSketchWithheld, eval_time: 29m}
      - alertname: SketchdSketchWithheld
        eval_time: 32m
        exp_alerts:
          - exp_labels: {job: j, sketch: a, severity: warning}
            exp_annotations:
              summary: "Sketch a is not exported, because the instances' configs differ."
              runbook: docs/alerts.md#sketchdsketchwithheld

  # "outage" fails 20% of its requests for half an hour, and "leak" 1% throughout. "fine" stays within six times its budget.
  - name: ApiErrorBudgetBurning
    interval: 1m
    input_series:
      - series: 'sketch_requests_total{job="j", instance="a", service="outage", route="/"}'
        values: 0+1000x160
      - series: 'sketch_errors_total{job="j", instance="a", service="outage", route="/"}'
        values: 0x70 200+200x29 6000x60
      - series: 'sketch_requests_total{job="j", instance="a", service="leak", route="/"}'
        values: 0+1000x160
      - series: 'sketch_errors_total{job="j", instance="a", service="leak", route="/"}'
        values: 0+10x160
      - series: 'sketch_requests_total{job="j", instance="a", service="fine", route="/"}'
        values: 0+1000x160
      - series: 'sketch_errors_total{job="j", instance="a", service="fine", route="/"}'
        values: 0+5x160
    alert_rule_test:
      - alertname: ApiErrorBudgetBurning
        eval_time: 70m
        exp_alerts:
          - &leak
            exp_labels: {job: j, service: leak, severity: critical}
            exp_annotations:
              summary: "leak is using up its error budget: 1% of its requests fail."
              runbook: docs/jobs/api-monitoring.md#when-it-pages
      - alertname: ApiErrorBudgetBurning
        eval_time: 85m
        exp_alerts:
          - *leak
          - exp_labels: {job: j, service: outage, severity: critical}
            exp_annotations:
              summary: "outage is using up its error budget: 5% of its requests fail."
              runbook: docs/jobs/api-monitoring.md#when-it-pages
      - {alertname: ApiErrorBudgetBurning, eval_time: 135m, exp_alerts: [*leak]}

  # A request a minute. One fails in "one", and six in "six", which two replicas count.
  - name: ApiErrorBudgetBurning in a quiet service
    interval: 1m
    input_series:
      - series: 'sketch_requests_total{job="j", instance="a", service="one", route="/"}'
        values: 0+1x40
      - series: 'sketch_errors_total{job="j", instance="a", service="one", route="/"}'
        values: _x19 0 1x20
      - series: 'sketch_requests_total{job="j", instance="a", service="six", route="/"}'
        values: 0+1x40
      - series: 'sketch_errors_total{job="j", instance="a", service="six", route="/"}'
        values: 0x15 1+1x5 6x18
      - series: 'sketch_requests_total{job="j", instance="b", service="six", route="/"}'
        values: 0+1x40
      - series: 'sketch_errors_total{job="j", instance="b", service="six", route="/"}'
        values: 0x15 1+1x5 6x18
    alert_rule_test:
      - {alertname: ApiErrorBudgetBurning, eval_time: 23m}
      - {alertname: ApiErrorBudgetBurning, eval_time: 40m}
