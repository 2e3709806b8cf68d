"""From a config to a folder of results. This is the one code path behind `run`, `fit` and `simulate`."""
