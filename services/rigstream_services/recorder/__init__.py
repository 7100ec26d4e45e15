"""The service that writes a rig to disk."""
