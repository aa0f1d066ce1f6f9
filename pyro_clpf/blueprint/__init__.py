"""A model without its weights, and the way from a checked panel to tensors."""
