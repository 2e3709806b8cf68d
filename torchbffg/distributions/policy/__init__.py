"""Which guide a caller gets, with how many particles, and when its estimate comes with a warning."""
