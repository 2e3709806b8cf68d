"""From a model and a graph to segments, rules and a strategy. Nothing here runs a sweep."""
