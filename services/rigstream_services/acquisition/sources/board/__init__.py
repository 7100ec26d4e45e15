"""The source board:PORT[:OPTION=VALUE,...], a pyPhotometry board or a virtual one."""
