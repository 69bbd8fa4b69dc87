"""Plots, maps, exported files and the report."""
