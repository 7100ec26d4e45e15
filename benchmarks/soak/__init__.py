"""A rig under random faults, whose recording and outputs are then checked."""
