"""Holds the stages around the engine: the intake, the backfill, the snapshotter and the publisher."""
