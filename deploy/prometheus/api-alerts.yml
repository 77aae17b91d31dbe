# A burn-rate alert for config/api.yaml. The objective is that 99.9% of each service's requests succeed in 30 days, so the
# budget is 0.001. Replicas count in both parts of a ratio, and so do not change it.
groups:
  - name: api
    rules:
      - record: service:sketch_errors:ratio_rate5m
        expr: |
          sum by (job, service) (rate(sketch_errors_total[5m]))
          / sum by (job, service) (rate(sketch_requests_total[5m]))
      - record: service:sketch_errors:ratio_rate30m
        expr: |
          sum by (job, service) (rate(sketch_errors_total[30m]))
          / sum by (job, service) (rate(sketch_requests_total[30m]))
      - record: service:sketch_errors:ratio_rate1h
        expr: |
          sum by (job, service) (rate(sketch_errors_total[1h]))
          / sum by (job, service) (rate(sketch_requests_total[1h]))
      - record: service:sketch_errors:ratio_rate6h
        expr: |
          sum by (job, service) (rate(sketch_errors_total[6h]))
          / sum by (job, service) (rate(sketch_requests_total[6h]))

      # An hour at 14.4 times the budget uses up 2% of it, and six hours at 6 times use up 5%. The short windows end the
      # alert soon after the errors have ended. In a quiet service one error passes either ratio, so it takes ten.
      - alert: ApiErrorBudgetBurning
        expr: |
          (
            service:sketch_errors:ratio_rate1h > 14.4 * 0.001
            and service:sketch_errors:ratio_rate5m > 14.4 * 0.001
            and sum by (job, service) (max by (job, service, route) (increase(sketch_errors_total[1h]))) >= 10
          ) or (
            service:sketch_errors:ratio_rate6h > 6 * 0.001
            and service:sketch_errors:ratio_rate30m > 6 * 0.001
            and sum by (job, service) (max by (job, service, route) (increase(sketch_errors_total[6h]))) >= 10
          )
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.service }} is using up its error budget: {{ $value | humanizePercentage }} of its requests fail."
          runbook: docs/jobs/api-monitoring.md#when-it-pages
