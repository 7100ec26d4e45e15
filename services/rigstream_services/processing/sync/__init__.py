"""Relating two clocks by the pulses that both saw."""
