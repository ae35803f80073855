function: arbp
