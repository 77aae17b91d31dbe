"""Reads the spans and log records of OpenTelemetry."""
