"""Turns the bytes of records into columns of events, and tests conditions on them."""
