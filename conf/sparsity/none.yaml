function: none
