"""Peri-event histograms and averages, from a rig or a file."""
