"""Formulas and conditions, and the designs that they make of a table."""
