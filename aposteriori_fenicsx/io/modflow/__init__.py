"""A MODFLOW 6 run, read by FloPy and stated as a stack of plane aquifers. `docs/modflow.md` has that statement.

A *node* is a cell of the whole grid, inactive ones included, and counts from 0: layer × columns + column, where a
*column* is a cell of the plan. Layers, periods and steps count from 0 too, and from 1 only in what users read. Every
rank reads the files, and nothing here is collective unless it says so.
"""
