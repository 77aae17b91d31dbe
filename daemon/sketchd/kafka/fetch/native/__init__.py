"""Fetches through the public C API of librdkafka, with no Python object for each message."""
