"""Empirical best prediction over a census (Molina and Rao 2010).

`model` fits the sample and `replicates` refits it. `scan` reads the census once, and `layout` sorts its rows
into domains. `predict` then takes one domain through the fit and all replicates at once, so no row is read
twice. `workers` spreads both passes over threads or a cluster.
"""
