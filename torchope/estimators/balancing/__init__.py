"""The paper's optimal balancing weights W."""
