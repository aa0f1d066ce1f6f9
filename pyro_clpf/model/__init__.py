"""The parts, wired into a Pyro model and guide."""
