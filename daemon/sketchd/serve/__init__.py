"""Serves the metrics, the API and the status page over HTTP. It reads only what the ingest thread has published."""
