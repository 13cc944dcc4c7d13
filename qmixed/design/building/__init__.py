"""From a front end's arguments to a Design."""
