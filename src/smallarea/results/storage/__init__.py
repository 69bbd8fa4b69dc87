"""Results as data that outlives the code.

`tree` takes a result apart into JSON and leaves, which are its arrays and tables. A pickle holds the leaves
as they are; `archive` writes each as a member of a zip file. `format_1` reads older pickles, with
the table in `moved`. This file imports nothing, because every start of the package reads that table.
"""
