"""From finished spans to tables, and from tables to the disk."""
