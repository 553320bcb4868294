"""From text and a table to a frozen, checked description of a system."""
