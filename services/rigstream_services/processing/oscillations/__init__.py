"""The power and the phase of a frequency band."""
