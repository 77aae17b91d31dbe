"""Streaming sketches from Kafka to Prometheus."""

__version__ = "0.3.0"
