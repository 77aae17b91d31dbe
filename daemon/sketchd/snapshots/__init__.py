"""Turns state and offsets into bytes, and keeps them in a folder."""
