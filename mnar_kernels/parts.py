"""The names by which `tasks` imports `partitions`."""

from mnar_kernels.partitions import DesignMatrix as LongTable
from mnar_kernels.partitions import Work, for_each, total

__all__ = ["LongTable", "Work", "for_each", "total"]
