"""Linear solvers for the Newton systems of the interior-point driver."""
