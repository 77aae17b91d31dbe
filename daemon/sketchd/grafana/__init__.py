"""Builds Grafana dashboards, in the JSON model that Grafana imports and provisions."""
