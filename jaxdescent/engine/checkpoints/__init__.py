"""The folder in which a call saves its work, and what identifies that call."""
