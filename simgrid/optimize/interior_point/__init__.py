"""The primal-dual interior-point driver, its six methods and its safeguards."""
