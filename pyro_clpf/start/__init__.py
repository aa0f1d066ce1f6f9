"""What the families share: their interface, the plain parts, and tools that fit a start."""
