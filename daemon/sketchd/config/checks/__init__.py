"""Checks the rules that span several options."""
