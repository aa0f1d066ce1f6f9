"""The latent SDE, its solver grid, and the prior and posterior over its paths."""
