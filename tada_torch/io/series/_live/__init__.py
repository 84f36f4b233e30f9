"""From a stream's lines and records to a model's rows, one at a time."""
