"""The command line and the analysis file."""
