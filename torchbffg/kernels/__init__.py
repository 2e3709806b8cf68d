"""What users build, one family a file. Each kernel checks its parameters and gives the sweeps a rule."""
