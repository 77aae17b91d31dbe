"""Reads records from files, in every format."""

from sketchd.events.files.lines import FileEnvelope, FileError
from sketchd.events.files.read import read_file, read_lines

__all__ = ["FileEnvelope", "FileError", "read_file", "read_lines"]
