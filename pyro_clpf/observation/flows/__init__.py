"""Flows between standardised data and the base process, one family a file."""
