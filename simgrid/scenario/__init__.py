"""The description of a study."""
