"""Mesh formats, case files, results and reports: the only folder that touches users' files."""
