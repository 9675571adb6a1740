"""From a mesh and a problem to one flux a face and one pressure a cell; one module a scheme."""
