"""Empirical best prediction over a census (Molina and Rao 2010).

`model` fits the sample, and `census` orders the rest. `scan` reads the census once, `geography` finds its
places and `layout` sorts its rows into domains. `replicates` refits the sample. A `job` then takes one domain
through the fit and all replicates at once, and `rounds` of jobs give every level. `workers` spreads the work
over threads or a cluster.
"""
