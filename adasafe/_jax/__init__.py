"""What adasafe needs of JAX beyond arrays. Nothing here knows of optimisation."""
