"""From a table's cells to the role and the values of each column."""
