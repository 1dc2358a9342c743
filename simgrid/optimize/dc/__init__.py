"""The convex subproblems of difference-of-convex programming."""
