"""Defines what every sketch is built on: the protocol of a method, updates, answers and arrays of sketches."""
