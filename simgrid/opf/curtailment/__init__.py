"""The least change of setpoints that keeps the limits in one interval."""
