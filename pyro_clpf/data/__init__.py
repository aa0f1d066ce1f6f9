"""Panels of irregular series, and the ways to get one from frames and files."""
