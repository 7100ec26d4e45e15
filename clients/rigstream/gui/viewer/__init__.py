"""The Qt window for a rig or a recording."""
