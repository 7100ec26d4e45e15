"""Each benchmark is a module whose `rows()` gives its lines of the table. See run.py."""
