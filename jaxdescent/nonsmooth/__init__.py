"""Minimise a function that has kinks, and confirm a minimum at one."""
