"""Resource allocation for smart charging: SRA and CRA."""
