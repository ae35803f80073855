function: rbp
