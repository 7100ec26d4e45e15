"""The panels that show things."""
