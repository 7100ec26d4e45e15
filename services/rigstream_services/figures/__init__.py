"""The one style of all saved figures."""
