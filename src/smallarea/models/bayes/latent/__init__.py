"""BYM2 effects and the logistic model, posed to the engine of the multilevel models."""
