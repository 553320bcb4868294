"""Which moves a sweep makes, and with what proposals."""
