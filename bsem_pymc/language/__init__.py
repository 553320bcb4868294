"""From the text of equations to terms, which are columns of numbers."""
