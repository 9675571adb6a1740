"""The kinds of generated mesh. Each rank makes its own share of all but the unstructured one."""
