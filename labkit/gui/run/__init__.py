"""The Run page: the bench, live."""
