"""pyPhotometry's files: a .ppd, or a .csv with its .json."""
