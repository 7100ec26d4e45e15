"""What a trigger can drive, one file per device."""
