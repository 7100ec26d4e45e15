"""The widgets that change things."""
