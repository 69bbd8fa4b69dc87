"""Area-level models (Fay and Herriot 1979)."""
