"""Figures, and the page that holds them."""

from tada_torch.report.plots import plot_event, plot_scores

__all__ = ["plot_event", "plot_scores"]
