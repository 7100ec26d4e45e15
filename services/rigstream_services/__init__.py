"""The processes of a rig. Not a public API."""
