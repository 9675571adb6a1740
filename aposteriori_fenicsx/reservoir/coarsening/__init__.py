"""Adaptive grids: the paper's refinement and derefinement of cells (Section 7, and its setup in Section 7.11.1).

The model's own cells are the finest grid. `hierarchy` finds the blocks of them that may be merged, `marking` chooses
among those, `upscaling` makes the network of the merged cells, and `transfer` carries the fluids over to it.
"""
