"""The software's version. The wire and the recording format are versioned separately."""

__version__ = "0.1.0"
