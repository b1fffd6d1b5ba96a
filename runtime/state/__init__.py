"""What survives a restart: set points, modes, retunes and the audit trail, in SQLite."""
