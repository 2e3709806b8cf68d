"""`Simulator`: a step that is a program of random draws, and the guide that tilts each of them."""
