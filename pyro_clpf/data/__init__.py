"""Panels of irregular series: their times, kinds of values, inputs and scales."""
