"""Figures and the HTML page, drawn from finished results."""

from softsensor.report.document import Report

__all__ = ["Report"]
