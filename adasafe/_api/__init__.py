"""The public functions: they check the arguments, choose a route and build the result."""
