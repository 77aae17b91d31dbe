"""Runs several processes as one, on Kafka's consumer groups and transactions."""
