"""The readers behind `read_table`: one module for each kind of file, and what they share."""
