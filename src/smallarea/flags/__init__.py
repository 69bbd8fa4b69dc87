"""What the models' commands are declared with."""
