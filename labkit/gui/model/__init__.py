"""The Model page: a model and the evidence for it."""
