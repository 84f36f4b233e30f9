"""What is told of events: their table, what changed in plain sentences, and advice."""
