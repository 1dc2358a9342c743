"""Controllers that schedule EVs and batteries without looking at the grid's limits."""
