"""Reads Protobuf records and files of length-delimited messages."""
