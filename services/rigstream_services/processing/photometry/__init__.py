"""Demodulation, dF/F, bleaching and transients."""
