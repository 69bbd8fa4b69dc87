"""What checking, selecting, benchmarking and simulating compute."""
