"""NWB files. Reading needs only h5py; `export` imports pynwb, which is optional and slow."""

from rigstream_protocols.formats.nwb.reader import FORMAT, load, recognises

__all__ = ["FORMAT", "load", "recognises"]
