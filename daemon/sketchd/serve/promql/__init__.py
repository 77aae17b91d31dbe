"""Answers a small part of Prometheus's query API, so that Grafana can ask for any range of time without a plugin."""
