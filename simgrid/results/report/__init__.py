"""The printable report of a study."""
