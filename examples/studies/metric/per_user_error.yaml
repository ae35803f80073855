function: unsourced.py:per_user_error
label: Per-user error probability
kind: rate
