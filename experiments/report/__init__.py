"""A command's result, and its forms: text, JSON, and a folder with a page."""

from experiments.report.content import Figure, Status, Table
from experiments.report.report import Report

__all__ = ["Figure", "Report", "Status", "Table"]
