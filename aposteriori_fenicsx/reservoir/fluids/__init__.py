"""Fluids. Each turns a cell's unknowns into the properties of its phases, with their derivatives."""
