from tasks.quality.findings.finder import View

__all__ = ["View"]
