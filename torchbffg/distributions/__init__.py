"""What a model gives when it is applied to a graph: laws over paths, and estimates made from their draws."""
