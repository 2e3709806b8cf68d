"""Files in and out: trees, tables, alignments, configs and results."""
