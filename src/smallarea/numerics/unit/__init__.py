"""The nested error model, and the expectations of poverty mapping."""
