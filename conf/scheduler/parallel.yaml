function: parallel
