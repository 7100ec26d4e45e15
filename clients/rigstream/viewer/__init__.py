"""The live Qt window."""
