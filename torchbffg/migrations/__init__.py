"""All that is here only to open what earlier releases stored. `tests/migrations/` has such files from each release."""
