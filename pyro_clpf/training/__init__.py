"""The objective, `fit` and its optimiser, checkpoints and processes."""
