"""The daemon that owns the sources and publishes everything."""
