"""The two outer loops of the paper's adaptive algorithm (Section 7), and the state that they carry.

Start at `loop.TimeLoop.take_step`. Everything is collective, but for `step_control` and `totals`.

| Module | Job |
|---|---|
| `loop` | the time loop, and the loop that balances the spatial and temporal errors |
| `reservoir` | the grid and its contents between two steps |
| `stepping` | set up and solve one step, and move on to its end |
| `estimating` | estimate it |
| `regridding` | split and merge cells |
| `step_control` | choose the length of the next one |
| `totals` | what has been produced, estimated and spent so far |
| `reporting`, `storing` | make a `Report`, and write and read a checkpoint |
"""
