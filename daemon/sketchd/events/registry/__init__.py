"""Fetches schemas from a Schema Registry, and parses the framing of records that refer to one."""
