"""What ranks say to each other: row exchange, ghost updates, shared failures and PETSc systems."""
