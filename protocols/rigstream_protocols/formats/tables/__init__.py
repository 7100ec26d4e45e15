"""Text tables of signals and of events."""
