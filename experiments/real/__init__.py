"""Faults in real recordings: the eleven-source benchmark, or any folder of such runs."""
