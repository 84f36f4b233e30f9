"""A fitted model at work on rows: its engine in the library, and the alarms of a whole file."""
