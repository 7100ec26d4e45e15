"""What every service runs on: its loop, settings, commands, output and plugins."""
