"""Fetches messages, and turns them into batches of records."""
