"""Reads a YAML config into a frozen, validated model."""
