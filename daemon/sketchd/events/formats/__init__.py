"""The formats of records, each in a folder of its own."""
