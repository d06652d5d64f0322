"""Pictures and pages: one viewer for reports and notebooks, and the plots of notebooks."""

from ecflow.report.api import write_report

__all__ = ["write_report"]
