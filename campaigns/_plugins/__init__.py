"""Users' functions: which code and data they use, and how both reach the workers."""
