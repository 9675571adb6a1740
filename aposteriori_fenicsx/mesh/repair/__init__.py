"""Join cells that touch without sharing their faces, so that no flow meets a wall inside the domain."""

from .steps import repair

__all__ = ["repair"]
