"""Open Ephys's binary recordings."""

from rigstream_protocols.formats.open_ephys.reader import STRUCTURE, read, recognises

__all__ = ["STRUCTURE", "read", "recognises"]
