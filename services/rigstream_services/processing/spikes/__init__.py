"""Detecting, keeping and counting spikes."""
