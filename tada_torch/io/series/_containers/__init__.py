"""From archives and binary formats to a table of columns."""
