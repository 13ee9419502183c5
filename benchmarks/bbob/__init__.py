"""`global_minimize` and its peers on the 24 noiseless functions of BBOB, at equal CPU time."""
