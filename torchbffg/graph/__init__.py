"""Trees and DAGs with their observations, and what is computed once for each of them."""
