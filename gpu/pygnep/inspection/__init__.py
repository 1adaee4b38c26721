"""What a set of frames holds, and what in it looks wrong."""

from pygnep.inspection.summary import inspect_frames

__all__ = ["inspect_frames"]
