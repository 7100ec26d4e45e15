"""What the window draws from: a rig or a recording. Nothing here uses Qt."""
