"""Case files: a mesh, a problem and the options of a run, in TOML."""
