"""Join cells that touch without sharing their faces, so that flow meets no wall inside the domain but a slit."""

from .slits import is_about_slits
from .steps import SLITS, repair

__all__ = ["SLITS", "is_about_slits", "repair"]
