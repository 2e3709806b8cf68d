"""The guided forward sweep, and the paths that it draws."""
