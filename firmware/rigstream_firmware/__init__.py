"""The home of MicroPython source for boards. It imports nothing from the host packages."""
