"""When a run should stop and what it found: the user's rules, and the audit of the default one."""
