"""The tools' equations, on arrays alone."""
