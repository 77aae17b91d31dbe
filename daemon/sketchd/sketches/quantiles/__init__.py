"""Provides the sketch of quantiles."""
