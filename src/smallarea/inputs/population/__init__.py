"""What is known of the population: means, totals, or a census that is read piece by piece."""
