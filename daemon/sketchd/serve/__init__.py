"""Serves the metrics, the API and the status page over HTTP.

Its threads read the history and what the ingest thread has published. A query that needs the sketches themselves is
queued for the ingest thread.
"""
