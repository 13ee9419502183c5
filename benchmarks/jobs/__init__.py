"""Whole jobs: the time from the call to the answer in a new process, beside a SciPy loop."""
