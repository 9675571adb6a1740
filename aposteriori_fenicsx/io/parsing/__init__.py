"""What the readers of all formats share: bytes to text, text to numbers, and the limits on both.

A file may be damaged, so no count in it is trusted before it is checked. Nothing here is collective.

| Module | Does |
|---|---|
| `text`, `archive` | reads a file, unpacks it and decodes it |
| `numbers` | parses the long lists of numbers of mesh files |
| `table`, `value_lists` | reads values by cell: from columns, or from grids, ECLIPSE's arrays and .npy files |
| `notation`, `row_order` | for those: the decimal mark, and which cell each row is for |
| `containers`, `child_process` | has a library read a NetCDF or MATLAB file, in a process of its own |
| `limits`, `process_limits` | caps the sizes that are read, and the time and memory of a parser in a child process |
"""
