"""The experiments of Ou and Themelis, and the held-out test of the default rule."""
