"""Timers for the stages of a solve."""

from dolfinx import common


def timer(stage: str) -> common.Timer:
    """A timer that shows in ``dolfinx.common.list_timings``."""
    return common.Timer(f"GoFD: {stage}")
