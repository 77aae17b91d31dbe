"""Runs the daemon, by joining Kafka, the engine, snapshots and HTTP."""
