"""What builds the reference and the docs site."""
