from tada_torch.detection._streams.records import StreamEvent


class EventTracker:
    """Holds the fields of a pickled tracker of format 3, until its stream is upgraded."""


class _Episode:
    """Likewise, of its open event."""
