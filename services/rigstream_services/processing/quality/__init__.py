"""Flat, saturated and non-finite signal."""
