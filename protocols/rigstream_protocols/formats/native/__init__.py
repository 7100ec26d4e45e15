"""rigstream's own recordings. docs/recordings.md is the specification."""

from rigstream_protocols.formats.native.reader import read, recognises

__all__ = ["read", "recognises"]
