"""Jobs that join layers which do not know each other."""
