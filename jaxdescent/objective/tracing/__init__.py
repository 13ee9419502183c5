"""From the user's function to a `Program`, and the cache that finds its compiled code again."""
