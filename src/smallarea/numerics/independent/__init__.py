"""The Fay-Herriot model with independent effects."""
