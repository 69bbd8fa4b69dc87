"""From the user's files, labels, formulas, graphs and options to checked arrays."""
