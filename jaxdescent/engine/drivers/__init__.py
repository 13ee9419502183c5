"""What runs a back end to its end: the host, with threads and deadlines, or a traced loop."""
