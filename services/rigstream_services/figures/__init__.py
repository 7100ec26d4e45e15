"""How results are shown: one palette, one style of figures, and the wording of results."""
