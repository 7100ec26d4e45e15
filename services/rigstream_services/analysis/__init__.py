"""Offline photometry: from raw files to figures of groups."""
