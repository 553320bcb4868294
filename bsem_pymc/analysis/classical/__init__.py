"""Classical estimates and statistics, to set beside a posterior."""
