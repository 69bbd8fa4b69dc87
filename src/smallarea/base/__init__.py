"""What every layer needs: errors, notes, progress, limits and optional packages."""
