"""From a table to a recording: which columns are time, channels, labels, tags or qualities."""
