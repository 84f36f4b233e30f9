"""From text to a table of columns, and from its cells to numbers."""
