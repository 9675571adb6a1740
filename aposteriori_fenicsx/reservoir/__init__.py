"""Multiphase compositional flow: the model, its implicit time step, its estimators and its adaptive loop."""
