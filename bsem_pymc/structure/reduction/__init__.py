"""From the rows to one small triangular factor for each group."""
