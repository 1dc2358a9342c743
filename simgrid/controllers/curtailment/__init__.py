"""Controllers that curtail plants to keep the grid's limits."""
