"""From a file, a frame or arrays to a table of cells."""
