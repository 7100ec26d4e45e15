"""Starting and stopping a rig's processes together."""
