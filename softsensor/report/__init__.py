"""Figures and the HTML page, drawn from finished results."""

from softsensor.report.comparison import Comparison
from softsensor.report.document import Report

__all__ = ["Comparison", "Report"]
