"""`ReactionNetwork`: counts that jump at rates that depend on them."""
