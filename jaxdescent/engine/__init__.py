"""Where and when lanes run: one at a time or in a pool, on threads and devices, with progress."""
