"""Reads the configured topics from known offsets, and notices what Kafka no longer has."""
