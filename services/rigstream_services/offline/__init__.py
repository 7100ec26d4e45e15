"""What the commands that work on a recording share."""
