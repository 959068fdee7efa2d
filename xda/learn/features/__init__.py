"""Random features, which the maps, RAFDA and closures share."""
