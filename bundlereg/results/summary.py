"""The path under which `Summary` is released."""

from bundlereg.report.summary import Summary

__all__ = ["Summary"]
