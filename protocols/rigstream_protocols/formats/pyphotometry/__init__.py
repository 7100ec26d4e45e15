"""pyPhotometry's files: a .ppd, or a .csv with its .json."""

from rigstream_protocols.formats.pyphotometry.reader import read, recognises

__all__ = ["read", "recognises"]
