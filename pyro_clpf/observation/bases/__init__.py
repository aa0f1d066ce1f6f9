"""Base processes, one a file."""
