"""From the text of a system and its table to the columns of one matrix, each with its role."""
