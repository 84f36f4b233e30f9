"""What a `StreamScorer` is made of: rows as they arrive, the records of events, and its export."""
