"""The bridge to optax: its optimisers as methods, and these methods as its optimisers."""
