"""The one order in which a scorer is fitted and applied. The detector and Lightning both call it.

These modules serve the package's other parts, not its users.
"""
