"""A journal as one HTML file that needs no network and runs no script."""

from dapctl_transport.report.page import write_report

__all__ = ["write_report"]
