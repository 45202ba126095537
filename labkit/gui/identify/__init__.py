"""The Identify page: from recordings to a fit."""
