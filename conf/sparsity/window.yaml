function: window
