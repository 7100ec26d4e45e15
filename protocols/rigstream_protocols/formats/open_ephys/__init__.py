"""Open Ephys's binary recordings."""
