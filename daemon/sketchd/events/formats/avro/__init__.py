"""Reads Avro records and container files."""
