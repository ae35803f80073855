"""The compiled arithmetic. Private: the modules one level up are its interface."""
