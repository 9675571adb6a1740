"""Bound the error of a MODFLOW 6 run period by period, and write the verdict."""
