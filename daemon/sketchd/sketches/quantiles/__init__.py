"""Provides the sketches of percentiles and histograms."""
