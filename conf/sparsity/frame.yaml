function: frame
