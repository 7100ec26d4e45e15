"""The window of `rigstream analyze --gui`."""
