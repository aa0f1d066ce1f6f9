"""The observed process: a flow on a Gaussian base process, both steered by the latent path."""
