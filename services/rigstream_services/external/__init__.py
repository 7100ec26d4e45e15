"""Connections to other programs and devices that several services share."""
