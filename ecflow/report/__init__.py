"""Pictures and pages: the HTML report, and the plots that it shares with notebooks."""

from ecflow.report.scene_report import write_report

__all__ = ["write_report"]
