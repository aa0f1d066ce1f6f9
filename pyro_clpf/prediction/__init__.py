"""The particle filter, likelihoods, and draws at query times."""
