"""The stored format of a study: writing and reading it."""
