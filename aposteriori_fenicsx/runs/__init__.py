"""Whole runs, from their input to a folder of results with a report."""
