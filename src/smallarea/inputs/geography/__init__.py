"""Shapes, graphs of neighbours, and points in areas."""
