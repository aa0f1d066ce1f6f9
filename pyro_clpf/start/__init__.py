"""From data to a configuration and starting weights."""
