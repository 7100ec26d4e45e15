"""The checks of `rigstream doctor`."""
