"""Tables: reading them from files, ordering their rows, and writing them safely."""
