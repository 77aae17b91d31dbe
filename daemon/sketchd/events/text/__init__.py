"""Turns bytes into UTF-8 text, and text into lines, for all the formats that are text."""
