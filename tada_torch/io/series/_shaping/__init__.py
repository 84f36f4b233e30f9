"""From recordings to a Series: joined, in time order, and on one clock."""
