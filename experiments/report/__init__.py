"""A command's result, and its forms: text, JSON, and a folder with a page."""

from experiments.report.model import Figure, Report, Status, Table

__all__ = ["Figure", "Report", "Status", "Table"]
