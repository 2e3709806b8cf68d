"""A user's function: how it is called, recorded, checked and differentiated."""
