"""The interactive report, and matplotlib figures."""

from tada_torch.report.page import write_report
from tada_torch.report.plots import plot_event, plot_scores

__all__ = ["plot_event", "plot_scores", "write_report"]
