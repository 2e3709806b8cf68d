"""Text to plain Python and NumPy values: trees, tables, alignments and configs. Nothing here imports torch."""
