"""Reports on whether a system has a unique solution, their plots, and the paper's pencils."""

from .analyzers import analyze, analyze_periodic
from .pencils import pencils
from .reports import ComponentReport, Report

__all__ = ["ComponentReport", "Report", "analyze", "analyze_periodic", "pencils"]
